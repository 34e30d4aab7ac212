"""Printing a program as LLVM or as C. Nothing here knows of Kalman filters."""
