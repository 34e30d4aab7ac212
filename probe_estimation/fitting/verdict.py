"""What a fit found, and the reasons to doubt it."""

import html
from collections.abc import Iterator
from typing import Any, Generic, TypeVar

import attrs
import numpy as np
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.core.listing import Listing
from probe_estimation.fitting.maximum import Peak, Surface
from probe_estimation.fitting.unknowns import Unknowns
from probe_estimation.model.switching import AnyModel

M = TypeVar("M", bound=AnyModel)


@attrs.frozen(eq=False, repr=False)
class Fit(Generic[M]):
    """What `fit` found. Printing it gives a table.

    Attributes
    ----------
    model : Model
        With the fitted values in place. Of a list of models, the first.
    values, standard_errors : dict of str to float or ndarray
        In each parameter's own shape and units; variances, for a noise. A standard error is infinite
        where the log cannot determine the value, and NaN at a bound or without convergence.
    covariance : xarray.DataArray, shape (parameter, parameter_other)
        Of the fitted numbers: the inverse of the observed information.
    log_likelihood : float
    converged : bool
        Whether the values are within a tenth of a standard error of a local maximum.
    problems : tuple of str
        Each reason for doubt, also given as a warning. Empty if there is none.
    gated : int
        How many rows the pipeline's gate left out.
    """

    model: M
    values: dict[str, Any]
    standard_errors: dict[str, Any]
    covariance: xr.DataArray
    log_likelihood: float
    converged: bool
    problems: tuple[str, ...]
    gated: int

    def _listing(self) -> Listing:
        verdict = f"Fit: log-likelihood {self.log_likelihood:.3f}, {'converged' if self.converged else 'not converged'}"
        rows = [
            (f"{name}{list(index) or ''}", f"{number:.6g}", f"+/- {np.asarray(self.standard_errors[name])[index]:.2g}")
            for name, value in self.values.items()
            for index, number in np.ndenumerate(value)
        ]
        return Listing(verdict + f", {self.gated:,} row(s) gated" * bool(self.gated), list(rows))

    def __repr__(self) -> str:
        return "\n".join([self._listing().text(), *self.problems])

    def _repr_html_(self) -> str:
        return self._listing().html() + "".join(f"<p>{html.escape(text)}</p>" for text in self.problems)


def verdict(unknowns: Unknowns, surface: Surface, peak: Peak, settled: bool, gated: int) -> Fit[Any]:
    """Express a peak in the parameters' own units, and warn of each doubt. `settled` is the gate's choice of rows."""
    labels, slopes = np.array(unknowns.labels), unknowns.slopes(peak.point)
    covariance = peak.covariance * np.outer(slopes, slopes) * (1.0 if peak.converged else np.nan)
    covariance[peak.unidentified, peak.unidentified] = np.inf
    problems = tuple(_doubts(peak, labels, settled))
    for text in problems:
        warn(text)
    return Fit(
        model=unknowns.model_with(unknowns.values(peak.point)),
        values=unknowns.by_name(unknowns.values(peak.point)),
        standard_errors=unknowns.by_name(np.sqrt(covariance.diagonal())),
        covariance=xr.DataArray(covariance, {"parameter": labels, "parameter_other": labels}),
        log_likelihood=surface.height(peak.point),
        converged=peak.converged,
        problems=problems,
        gated=gated,
    )


def _doubts(peak: Peak, labels: Array, settled: bool) -> Iterator[str]:
    if not peak.converged:
        yield (
            "The fit did not converge, and these are the best values seen. Start nearer, or give bounds. If the "
            "likelihood jumps, as with a back-out or with 'ekf' on a linear table, fit with 'ckf'."
        )
    if peak.unidentified.any():
        yield (
            f"The log cannot determine {', '.join(labels[peak.unidentified])}: other values fit equally well. "
            "Fit fewer parameters, or use a log that excites them."
        )
    if peak.at_bound.any():
        yield (
            f"The best value of {', '.join(labels[peak.at_bound])} is at a bound, where a standard error has no "
            "meaning. The other standard errors take it as known."
        )
    if peak.converged and not peak.quadratic:
        yield (
            "The log-likelihood is far from a parabola within one standard error, so the standard errors are "
            "only a rough guide."
        )
    if not settled:
        yield "The rows that the gate rejects still changed from one fit to the next. Use a wider gate."
