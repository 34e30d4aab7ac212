"""A study's summary as the tables show it, with the Cramer-Rao bound scored like the filters beside it."""

import numpy as np
import xarray as xr

from probe_estimation.plots.selection import listed
from probe_estimation.results.scores import summarize


def summary(results: xr.Dataset) -> xr.Dataset:
    """Summarise a study, and put in ``bound_rmse`` the least RMS that Gaussian errors within the bound can have.

    A study's own ``bound_rmse`` is m, the mean over the K key states of each one's least root mean square
    error. But a filter's RMS averages the states within each run first, where a large error in one state
    often meets a small one in another, so an efficient filter scores below m. For Gaussian errors with root
    mean squares s and t, the expected product of the two sizes is at least (2 / pi) s t. Hence

        RMS^2 >= m^2 (2 / pi + (1 - 2 / pi) / K),

    which is m^2 itself for one key state.
    """
    found = summarize(results)
    if "bound_rmse" not in found:
        return found
    share = 2 / np.pi + (1 - 2 / np.pi) / len(listed(results, "key_states"))
    return found.assign(bound_rmse=found["bound_rmse"] * np.sqrt(share))
