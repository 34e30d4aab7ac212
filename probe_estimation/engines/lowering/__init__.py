"""Turning a graph into machine code. Nothing here knows of Kalman filters."""
