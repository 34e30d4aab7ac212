"""What a fit found, and the reasons to doubt it."""

import html
from collections.abc import Iterable, Iterator
from typing import Any, Generic, TypeVar

import attrs
import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.core.listing import Listing
from probe_estimation.fitting.maximum import MOST_MEASURED, Peak
from probe_estimation.fitting.unknowns import Covariance, Probabilities, Unknowns
from probe_estimation.model.switching import AnyModel

M = TypeVar("M", bound=AnyModel)
LISTED = 100  # The entries of a larger array are not printed.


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
        Of the free numbers: the inverse of the observed information.
    log_likelihood : float
        Without the priors on the values. With a reference, it is that of the reference.
    converged : bool
        Whether the values are within a tenth of a standard error of a local maximum.
    problems : tuple of str
        Each reason for doubt, also given as a warning. Empty if there is none.
    gated : int
        How many rows the pipeline's gate left out.
    aic, bic : float
        Akaike's and Schwarz's information criteria. Among fits to the same rows, the least is best.
    iterations : int
    """

    model: M
    values: dict[str, Any]
    standard_errors: dict[str, Any]
    covariance: xr.DataArray
    log_likelihood: float
    converged: bool
    problems: tuple[str, ...]
    gated: int
    aic: float = np.nan
    bic: float = np.nan
    iterations: int = 0

    def __getstate__(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Fit.__init__(self, **state)  # Earlier releases had fewer fields.

    def _listing(self) -> Listing:
        verdict = f"Fit: log-likelihood {self.log_likelihood:.3f}, {'converged' if self.converged else 'not converged'}"
        rows: list[tuple[str, ...]] = []
        for name, value in self.values.items():
            errors = np.asarray(self.standard_errors[name])
            if errors.size > LISTED:
                rows.append((name, f"{errors.size:,} numbers", ""))
                continue
            entries = np.ndenumerate(value)
            rows += [(f"{name}{list(at) or ''}", f"{number:.6g}", f"+/- {errors[at]:.2g}") for at, number in entries]
        criteria = f", AIC {self.aic:.1f}, BIC {self.bic:.1f}" * bool(np.isfinite(self.aic))
        return Listing(verdict + f", {self.gated:,} row(s) gated" * bool(self.gated) + criteria, rows)

    def __repr__(self) -> str:
        return "\n".join([self._listing().text(), *self.problems])

    def _repr_html_(self) -> str:
        return self._listing().html() + "".join(f"<p>{html.escape(text)}</p>" for text in self.problems)


def verdict(
    model: AnyModel, unknowns: Unknowns, peak: Peak, doubts: Iterable[str], *, rows: int, **figures: Any
) -> Fit[Any]:
    """Express a peak in the parameters' own units, and warn of each doubt. `rows` counts those that were fitted to."""
    labels, values = np.array(unknowns.labels), unknowns.values(peak.point)
    covariance, errors = _uncertainties(unknowns, peak)
    problems = (*doubts, *_doubts(peak, labels))
    for text in problems:
        warn(text)
    return Fit(
        model=unknowns.quantities.model_with(model, values),
        values=unknowns.quantities.named(values),
        standard_errors=unknowns.quantities.named(np.concatenate(errors, axis=None)),
        covariance=_labelled(covariance, unknowns.labels),
        converged=peak.converged,
        problems=problems,
        aic=2 * len(labels) - 2 * figures["log_likelihood"],
        bic=float(len(labels) * np.log(max(rows, 1)) - 2 * figures["log_likelihood"]),
        **figures,
    )


def _uncertainties(unknowns: Unknowns, peak: Peak) -> tuple[Array, list[Array]]:
    """Return the covariance of the free entries, and the standard error of every entry, to first order."""
    k, errors, known = len(peak.point), [], peak.converged and peak.covariance is not None
    marks = np.select([peak.unidentified, peak.at_bound | (not known)], [np.inf, np.nan], 0.0)
    spread: Any = peak.covariance
    by_coordinates = np.zeros((k, k) if known else (0, 0))
    for name, part in unknowns.parts.items():
        span, error = unknowns.spans[name], np.zeros(part.start.shape)
        error[part.free] = marks[span]
        if known:
            point, each_entry = peak.point[span], np.eye(error.size).reshape(-1, *error.shape)
            slopes = part.slopes(point, part.value(point), each_entry)
            by_coordinates[span, span] = slopes[part.free.ravel()]
            variances = np.vecdot(slopes @ spread[span, span], slopes)
            error += np.sqrt(np.abs(variances)).reshape(error.shape)
        elif isinstance(part, Probabilities):
            error[~part.free & (part.start > 0)] = np.nan
        errors.append(np.tril(error) + np.tril(error, -1).T if isinstance(part, Covariance) else error)
    if not known and not peak.unidentified.any():
        return np.broadcast_to(np.nan, (k, k)), errors  # This takes no memory, however many unknowns there are.
    covariance = by_coordinates @ spread @ by_coordinates.T if known else np.zeros((k, k))
    covariance = np.where(np.outer(marks == 0, marks == 0), covariance, np.nan)
    covariance[peak.unidentified, peak.unidentified] = np.inf
    return covariance, errors


def _labelled(covariance: Array, labels: list[str]) -> xr.DataArray:
    """Label a matrix by the shortest way. On the usual one, xarray imports Dask, which takes longer than a fit."""
    dims = ("parameter", "parameter_other")
    indexes: Any = {dim: PandasIndex(pd.Index(labels, dtype=object), dim) for dim in dims}
    coordinates = {dim: index.create_variables()[dim] for dim, index in indexes.items()}
    matrix = xr.Variable(dims, covariance, fastpath=True)
    return xr.DataArray(matrix, coordinates, indexes=indexes, fastpath=True)


def _some(labels: Array) -> str:
    return ", ".join(labels[:10]) + f" and {len(labels) - 10:,} more" * (len(labels) > 10)


def _doubts(peak: Peak, labels: Array) -> Iterator[str]:
    if len(labels) > MOST_MEASURED:
        yield f"There are no standard errors, because those are worked out for at most {MOST_MEASURED} numbers."
    if peak.unidentified.any():
        yield (
            f"The log cannot determine {_some(labels[peak.unidentified])}: other values fit equally well. "
            "Fit fewer parameters, or use a log that excites them."
        )
    if peak.at_bound.any():
        yield (
            f"The best value of {_some(labels[peak.at_bound])} is at a bound, where a standard error has no "
            "meaning. The other standard errors take it as known."
        )
    if peak.converged and not peak.quadratic:
        yield (
            "The log-likelihood is far from a parabola within one standard error, so the standard errors are "
            "only a rough guide."
        )
