"""The configuration that assembles a pipeline from its parts."""
