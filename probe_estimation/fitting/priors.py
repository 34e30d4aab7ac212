"""What is believed of the fitted values before the log is seen."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.linalg import solve_lower
from probe_estimation.fitting.quantities import Quantity
from probe_estimation.model.gaussian import Gaussian

# Given a value, it returns the log-density up to a constant, and its first and second derivatives by each entry.
LogPrior = Callable[[Array], tuple[float, Array, Array]]


def densities(priors: Mapping[str, Any] | None, quantities: Mapping[str, Quantity]) -> dict[str, LogPrior]:
    """Check the argument ``priors``."""
    if not isinstance(priors, Mapping | None):
        raise TypeError(f"priors is {type(priors).__name__}. Give a dict, such as {{'mass': pe.Gaussian(2, std=0.1)}}.")
    found = {}
    for name, prior in (priors or {}).items():
        checks.choice(name, "fitted parameter", quantities, "priors")
        if not isinstance(prior, Gaussian) and not hasattr(prior, "logpdf"):
            raise TypeError(f"priors[{name!r}] is {type(prior).__name__}. Give a pe.Gaussian, or one of scipy.stats.")
        value = quantities[name].value
        found[name] = _gaussian(name, prior, value) if isinstance(prior, Gaussian) else _entry_by_entry(prior.logpdf)
        if np.shape(found[name](value)[1]) != value.shape or not np.isfinite(found[name](value)[0]):
            raise ValueError(
                f"priors[{name!r}] does not give each entry of {value} a density. Give a distribution of one number, "
                "and start inside it."
            )
    return found


def _gaussian(name: str, prior: Gaussian, like: Array) -> LogPrior:
    size, factor = prior.mean.size, prior.factor
    if prior.mean.shape not in ((1,), (like.size,)) or factor.ndim != 2 or not factor.diagonal().all():
        raise ValueError(f"priors[{name!r}] must be a Gaussian of 1 or {like.size} number(s), each with a spread.")
    whitening = solve_lower(factor, np.eye(size))
    precision = whitening.T @ whitening
    bend = -np.resize(precision.diagonal(), like.shape)

    def density(value: Array) -> tuple[float, Array, Array]:
        errors = value.reshape(-1, size) - prior.mean
        slopes = -errors @ precision
        return float((errors * slopes).sum() / 2), slopes.reshape(like.shape), bend

    return density


def _entry_by_entry(logpdf: Callable[[Array], Array]) -> LogPrior:
    @np.errstate(all="ignore")
    def density(value: Array) -> tuple[float, Array, Array]:
        step = 1e-4 * np.where(value == 0, 1.0, np.abs(value))
        behind, here, ahead = (logpdf(value + sign * step) for sign in (-1, 0, 1))
        slopes = [(ahead - behind) / (2 * step), (ahead - 2 * here + behind) / step**2]
        slope, bend = np.nan_to_num(slopes, posinf=0, neginf=0)  # At the edge of its support it has none.
        return float(np.sum(here)), slope, bend

    return density
