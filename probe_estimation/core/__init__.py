"""Values and contracts: the layer that every other one builds on."""
