"""From NumPy code to machine code or C. It knows nothing of models or of filters."""
