"""Running a recursion: on floats in NumPy, or traced to a graph and lowered to machine code."""
