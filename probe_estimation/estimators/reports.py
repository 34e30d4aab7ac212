"""What a filter can report at each step. Results, live filters, studies and exports read these declarations."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from probe_estimation.core.control import Array


class Report(NamedTuple):
    """The declaration of a quantity that is reported at each step.

    Attributes
    ----------
    meaning : str
        A few words, which become the variable's ``long_name``.
    dims : tuple of str
        Its dimensions at one step, such as ``("state",)`` or ``("output", "output_other")``.
    dtype : type
        ``float``, ``bool`` or ``numpy.int8``.
    optional : bool
        Whether a result holds it only if ``keep`` names it.
    of_reading : bool
        Whether it describes one reading, and so comes with the `Findings` of an update.
    nothing : float
        Its value where there is nothing to report. A type without NaN needs a number here.
    """

    meaning: str
    dims: tuple[str, ...] = ()
    dtype: type = float
    optional: bool = False
    of_reading: bool = False
    nothing: float = np.nan

    def blank(self, states: int, outputs: int) -> Array:
        """Return the value of a step that has nothing to report, for so many states and outputs."""
        sizes = {"state": states, "output": outputs}
        return np.full([sizes[dim.removesuffix("_other")] for dim in self.dims], self.nothing)


Reports = Mapping[str, Report]
VECTOR, MATRIX, OUTPUTS = ("state",), ("state", "state_other"), ("output",)

# What every estimator reports. One may declare more of its own, as `Estimator.reports`.
COMMON: Reports = {
    "estimate": Report("filtered mean", VECTOR),
    "covariance": Report("filtered covariance", MATRIX, optional=True),
    "variance": Report("filtered variance", VECTOR, optional=True),
    "predicted_estimate": Report("mean before the row's update", VECTOR, optional=True),
    "predicted_covariance": Report("covariance before the row's update", MATRIX, optional=True),
    "predicted_measurement": Report("expected measurement", OUTPUTS, optional=True),
    "innovation_covariance": Report(
        "covariance of the expected measurement", (*OUTPUTS, "output_other"), optional=True
    ),
    "gain": Report("Kalman gain", ("state", "output"), optional=True, of_reading=True, nothing=0.0),
    "innovation": Report("measurement less its prediction", OUTPUTS, of_reading=True),
    "nis": Report("normalised innovation squared", of_reading=True),
    "log_likelihood": Report("log-likelihood of the row", of_reading=True, nothing=0.0),
    "backed_out": Report("update withdrawn", dtype=bool, of_reading=True, nothing=0.0),
    "gated": Report("row rejected as an outlier", dtype=bool, of_reading=True, nothing=0.0),
    "status": Report("status", dtype=np.int8, nothing=0.0),
}
