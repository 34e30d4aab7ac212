"""Monte Carlo studies: paired runs of several pipelines on the setups of a system."""
