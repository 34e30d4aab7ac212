"""The likelihood of a reading at one state, and the reasons for which there may be none."""

import enum
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.belief import nis_and_likelihood
from probe_estimation.core.control import Array
from probe_estimation.core.linalg import RESOLUTION, triangularize
from probe_estimation.estimators.protocol import Reading
from probe_estimation.model.distributed import biases
from probe_estimation.model.equation import Equation
from probe_estimation.spaces.angles import wrap


class Refusal(enum.IntEnum):
    """Why a reading has no likelihood. Compiled code cannot raise, so it records one of these."""

    NONE = 0
    SINGULAR = 1
    NOT_GAUSSIAN = 2


REASONS = {
    Refusal.SINGULAR: "measurement_noise is singular: no particle would match an exact sensor. "
    "Give every output some noise, or use a Pipeline.",
    Refusal.NOT_GAUSSIAN: "the measurement is not linear in its noise v, and so its density is unknown. "
    "Transform the reading so that v is added or only scaled, or use a Pipeline.",
}


class Weighed(NamedTuple):
    """The reading that a state gives, its noise's covariance, whether that is singular, and the log-likelihood."""

    value: Array
    covariance: Any
    singular: Any
    log_likelihood: Any


def weighed(measurement: Equation, x: Array, reading: Reading) -> Weighed:
    """Compare a state with a reading. A missing output gets zeros, whatever the model gives for it."""
    value = reading.masked(measurement.value(x, reading.context))
    noise = reading.masked(measurement.noise_factor(x, reading.context))
    spread = noise if reading.present is None else triangularize(noise)
    singular = reading.masked(np.where(spread.diagonal() == 0, 1.0, 0.0)).sum()
    innovation = reading.masked(measurement.results.minus(reading.values, value))
    if not (distributions := measurement.distributions(x, reading.context)):
        return Weighed(value, noise @ noise.T, singular, nis_and_likelihood(innovation, spread)[1])
    plain = [k for k in range(len(value)) if k not in distributions]
    log_likelihood = nis_and_likelihood(innovation[plain], spread[plain][:, plain])[1] if plain else 0.0
    for k, each in distributions.items():
        own = each.log_likelihood(reading.values[k], innovation[k])
        log_likelihood = log_likelihood + (own if reading.present is None else np.where(reading.present[k], own, 0.0))
    return Weighed(value + reading.masked(biases(distributions, len(value))), noise @ noise.T, singular, log_likelihood)


def bends_its_noise(measurement: Equation, x: Array, reading: Reading) -> Any:
    """Tell whether the function is nonlinear in v. If v enters linearly, as in x (1 + v), the reading is Gaussian."""
    if measurement.additive:
        return False
    results, context = measurement.results, reading.context
    value = measurement.value(x, context)
    one, other = np.cos(np.arange(2.0 * measurement.noise_size) + 1).reshape(2, -1)
    changes = (results.minus(measurement.sample(x, draws, context), value) for draws in (one, other, one + other))
    a, b, both = map(reading.masked, changes)
    tolerance = 1e-6 * (np.abs(a) + np.abs(b)).max() + RESOLUTION * (1 + np.abs(value))
    return np.any(np.abs(wrap(both - a - b, results.angles)) > tolerance)
