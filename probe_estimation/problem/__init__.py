"""A model bound to an estimator, and the engines that run it."""
