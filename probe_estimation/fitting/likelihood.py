"""A pipeline's log-likelihood of a log, as a function of some of the model's numbers, with its gradient."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from probe_estimation.config.pipeline_config import PipelineConfig
from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name
from probe_estimation.data.arguments import Data, Prior
from probe_estimation.fitting.objective import LEAST_VARIANCE, TERM, Objective
from probe_estimation.model.switching import AnyModel
from probe_estimation.problem.scan import Engine


def log_likelihood(
    pipeline: PipelineConfig,
    model: AnyModel | Sequence[AnyModel],
    measurements: Any,
    prior: Prior | Sequence[Prior],
    *,
    parameters: str | Iterable[str],
    inputs: Any = None,
    times: Any = None,
    dt: Any = None,
    start_time: Any = None,
    noise: Any = None,
    reference: Any = None,
    engine: Engine = "auto",
) -> "Likelihood":
    """Return a pipeline's log-likelihood of a log, as a function of some of the model's numbers.

    Parameters
    ----------
    pipeline, model, measurements, prior, parameters, inputs, times, dt, start_time, noise, reference, engine
        As for `fit`.

    Returns
    -------
    callable
        Given a dict of values by name, it returns the sum of the ``log_likelihood`` that `Pipeline.run` reports. A name
        that is left out keeps the model's value, which is in the attribute ``values``. The method
        ``value_and_gradient`` also returns a dict of derivatives, each in its value's own shape and units.

    Notes
    -----
    Where the pipeline chooses, as a gate or a back-out does, the gradient is that of the choices made. That of a
    covariance is symmetric, and that of ``switching`` holds for changes that keep each row's sum. The filter's states
    are stored 64 MB at a time, and a longer log is filtered twice. With ``engine="numpy"``, or with a warning if
    something cannot be traced, the gradient comes from central differences.
    """
    data = Data(measurements, inputs, times, dt, start_time, noise)
    return Likelihood(Objective.of(pipeline, model, prior, data, parameters, reference, engine))


@attrs.frozen(eq=False, repr=False)
class Likelihood:
    """What `log_likelihood` returns."""

    _objective: Objective

    def __repr__(self) -> str:
        return f"<log-likelihood of {', '.join(self.values)}>"

    @property
    def values(self) -> dict[str, Any]:
        """The model's own values."""
        return self._objective.quantities.named(self._objective.quantities.start)

    def __call__(self, values: Mapping[str, Any] | None = None) -> float:
        """Return the log-likelihood, which is NaN if the filter turns non-finite."""
        return float(self._objective.history(self._checked(values), lean=True)[TERM].sum())

    def value_and_gradient(self, values: Mapping[str, Any] | None = None) -> tuple[float, dict[str, Any]]:
        """Return the log-likelihood, and its derivatives by name."""
        quantities, at = self._objective.quantities, self._checked(values)
        terms, (gradient,) = self._objective.gradients(at)
        for name, each in quantities.items():
            own = quantities.shaped(name, gradient)
            own[...] = each.own_gradient(quantities.shaped(name, at), own)
        return (total := float(terms.sum())), quantities.named(gradient if np.isfinite(total) else gradient * np.nan)

    def _checked(self, given: Mapping[str, Any] | None) -> Array:
        quantities = self._objective.quantities
        if not isinstance(given, Mapping | None):
            raise TypeError(f"values is {type(given).__name__}. Give a dict with the keys {list(quantities)}.")
        values = quantities.start.copy()
        for name, value in (given or {}).items():
            if name not in quantities:
                raise ValueError(f"values: {unknown_name('parameter', name, quantities)} Name it in parameters=.")
            array, own = checks.real_array(value, f"values[{name!r}]"), quantities.shaped(name, values)
            if array.shape != own.shape:
                raise ValueError(f"values[{name!r}] has shape {array.shape}. Give the model's own, {own.shape}.")
            own[...] = array
        limited = [name for name, each in quantities.items() if each.kind != "parameter" or "." in name]
        model = quantities.model_with(self._objective.models[0], values, limited)  # It refuses a negative variance.
        for name, each in quantities.items():
            own = quantities.shaped(name, values)
            if each.kind == "switching":
                own[...] = model.switching  # type: ignore[union-attr]
            elif each.is_noise:
                own += LEAST_VARIANCE * (np.eye(len(own)) if own.ndim == 2 else 1)
        return values
