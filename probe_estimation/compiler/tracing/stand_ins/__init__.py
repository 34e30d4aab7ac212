"""What takes the place of NumPy, SciPy and `math` in a trace, where the real functions would ask for a value."""
