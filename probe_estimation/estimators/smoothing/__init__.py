"""The steps of the smoothers."""
