"""The estimators, the smoothers and their relatives, written once for one state."""
