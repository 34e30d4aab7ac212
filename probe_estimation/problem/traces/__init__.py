"""A model's functions as formulas that can be trusted, or the reason why there are none."""
