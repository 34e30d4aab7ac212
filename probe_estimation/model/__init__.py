"""What a user declares, its checks, and the equations that the mathematics sees of it."""
