"""The likelihood of a reading at each particle, and the reasons for which there may be none."""

import numpy as np

from probe_estimation.core.angles import wrap
from probe_estimation.core.control import Array, State
from probe_estimation.core.equation import Context, Equation
from probe_estimation.core.linalg import RESOLUTION, triangularize
from probe_estimation.filtering.estimator import Reading
from probe_estimation.filtering.kalman import log_peak
from probe_estimation.filtering.particle_steps import Lanes, WeighStep

CANNOT = "A particle filter cannot form a likelihood"


def weighed(lanes: Lanes, measurement: Equation, points: Array, reading: Reading) -> State:
    """Return each particle's ``value``, ``log_likelihood`` and noise ``covariance``. Particles may share the last."""
    context, varies, first = reading.context, measurement.noise_varies, points[:, 0].copy()
    if not measurement.additive:
        _check_gaussian(measurement, first, context)
    if varies:
        found = lanes(WeighStep(varies), measurement, context, {"point": points}, {"z": reading.values})
        _check_regular(found.pop("exact").any())
        return found
    noise = measurement.noise_factor(first, context)
    spread = noise if reading.present is None else triangularize(reading.masked(noise))
    _check_regular(reading.masked(spread.diagonal() == 0).any())
    shared = {"z": reading.values, "spread": spread, "peak": log_peak(spread)}
    found = lanes(WeighStep(varies), measurement, context, {"point": points}, shared)
    return found | {"covariance": (noise @ noise.T)[..., None]}


def _check_regular(singular: object) -> None:
    if singular:
        raise ValueError(
            f"{CANNOT}, because measurement_noise is singular: no particle would match an exact sensor. "
            "Give every output some noise, or use a Pipeline."
        )


def _check_gaussian(measurement: Equation, x: Array, context: Context) -> None:
    """Refuse a noise v that the function bends. If v enters linearly, as in x (1 + v), the reading is Gaussian."""
    results, value = measurement.results, measurement.value(x, context)
    one, other = np.cos(np.arange(1.0, 2 * measurement.noise_size + 1)).reshape(2, -1)
    a, b, both = (results.minus(measurement.sample(x, draws, context), value) for draws in (one, other, one + other))
    tolerance = 1e-6 * (np.abs(a) + np.abs(b)).max() + RESOLUTION * (1 + np.abs(value))
    if (np.abs(wrap(both - a - b, results.angles)) > tolerance).any():
        raise ValueError(
            f"{CANNOT}, because the measurement is not linear in its noise v, and so its density is unknown. "
            "Transform the reading so that v is added or only scaled, or use a Pipeline."
        )
