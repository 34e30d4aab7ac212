"""The plugin hooks, the parts that plugins offer through them, and parts as plain data."""
