"""Calling NumPy code on symbols, to record what it computes as a graph."""
