"""The plugin registry, and the configuration that assembles a pipeline from its parts."""
