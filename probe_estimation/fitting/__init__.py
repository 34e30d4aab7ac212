"""Maximum-likelihood fitting of a model's parameters and noise levels.

`search` has `fit`. It turns the `unknowns` into coordinates, finds the `maximum` of the `objective` over them, and
writes a `verdict`.
"""

from probe_estimation.fitting.search import fit
from probe_estimation.fitting.verdict import Fit

__all__ = ["Fit", "fit"]
