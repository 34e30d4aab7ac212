"""Likelihoods, and maximum-likelihood fits of a model's parameters and noises.

`likelihood` makes a function of the named `quantities`. `search` has `fit`, which gives the `unknowns` coordinates,
finds the `maximum` over them, and writes a `verdict`.
"""

from probe_estimation.fitting.likelihood import log_likelihood
from probe_estimation.fitting.search import fit
from probe_estimation.fitting.verdict import Fit

__all__ = ["Fit", "fit", "log_likelihood"]
