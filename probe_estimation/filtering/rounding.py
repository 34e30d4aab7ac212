"""Telling when rounding swamps a moment rule.

A number near x is stored to within about eps |x| / 4. A rule multiplies that error by its own factor: about 1 for
most, but 1 / alpha^2 for the UKF's. Far from the origin, the product can rival the estimate's standard deviation.
"""

import contextlib
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.equation import Context, Equation
from probe_estimation.core.gaussian import Belief
from probe_estimation.core.linalg import RESOLUTION, reciprocal
from probe_estimation.core.moments import MomentRule, apply_rule

# Errors pile up over a filter's memory, so this share of a standard deviation at each step already shows.
SWAMPED = 0.02
# A state whose variance has decayed to nothing is swamped too, but that is harmless unless a sensor could notice.
NOTICEABLE = 1e-4
TRIALS = 16


class _WhiteNoise:
    """A function whose values are all error, of unit size, and whose derivatives are exact."""

    def __init__(self) -> None:
        self._generator = np.random.default_rng(0)

    def __call__(self, x: Array) -> Array:
        return self.at(np.asarray(x)[None])[0]

    def at(self, points: Array) -> Array:
        return self._generator.standard_normal((len(points), TRIALS))

    def jacobian(self, x: Array) -> Array:
        return np.zeros((TRIALS, len(x)))

    def hessian(self, x: Array) -> Array:
        return np.zeros((TRIALS, len(x), len(x)))

    def third_derivative(self, x: Array) -> Array:
        return np.zeros((TRIALS, len(x), len(x), len(x)))


def amplification(rule: Any, n: int) -> float:
    """Return the factor by which a rule enlarges the errors in a function's values, for n states."""
    with contextlib.suppress(TypeError):  # A rule need not be hashable.
        return _amplification(rule, n)
    return _amplification.__wrapped__(rule, n)


@functools.lru_cache(maxsize=64)
def _amplification(rule: MomentRule, n: int) -> float:
    moments = apply_rule(rule, _WhiteNoise(), np.zeros(n), np.eye(n))
    return max(float(np.sqrt(np.mean(moments.mean**2))), 1.0)


def rounding_notice(
    rules: Iterable[MomentRule],
    measurement: Equation,
    prior: Array,
    beliefs: Belief,
    context: Context,
    precision: type = np.float64,
) -> str | None:
    """Return a warning's text if rounding swamps these rules in the run where that is likeliest.

    `prior` is the prior's factor. It and the present `beliefs` may have a last axis for the run.
    """
    means, spreads = beliefs.mean.reshape(len(prior), -1), _deviations(beliefs.factor)
    # A rule's points all agree on a state that has never had any variance, so there the rule is exact.
    sizes = np.where((spreads == 0) & (_deviations(prior) == 0), 0.0, np.abs(means))
    gain = max(amplification(rule, len(prior)) for rule in rules)
    with np.errstate(all="ignore"):
        run = np.argmax(np.nan_to_num(sizes / spreads).max(axis=0))
        rounding = gain * float(np.finfo(precision).eps) / 4
        victim = _victim(rounding, measurement, means[:, run], sizes[:, run], spreads[:, run], context)
    if victim is None:
        return None
    rule = " Or use a rule that does not enlarge it, such as 'ckf', or 'ukf' with alpha=1." if gain > 10 else ""
    return f"Rounding error swamps the moment rule: {victim}. Move the origin nearer, by subtracting a constant.{rule}"


def _deviations(factor: Array) -> Array:
    return np.sqrt((factor * factor).sum(axis=1)).reshape(len(factor), -1)


def _victim(rounding: float, measurement: Equation, mean: Array, size: Array, spread: Array, context: Context) -> Any:
    """Describe a state or an output that is swamped, or return None. `rounding` is a number's relative error."""
    if not np.isfinite(mean).all():
        return None
    value, errors = measurement.value(mean, context), rounding * size
    noise = np.linalg.norm(measurement.noise_factor(mean, context), axis=1)
    noise[noise < RESOLUTION] = 0.0  # An exact sensor is given the noise of its own rounding.
    for k in np.flatnonzero(errors > SWAMPED * spread):
        # A step of many roundings, so that the change in the outputs is not itself rounding.
        moved = measurement.value(measurement.states.plus(mean, 100 * errors * (np.arange(len(mean)) == k)), context)
        if (np.abs(measurement.results.minus(moved, value)) * reciprocal(noise) > 100 * NOTICEABLE).any():
            return _described(f"the state {measurement.states.names[k]!r}", mean[k], errors[k], spread[k])
    errors = rounding * np.abs(value)
    for k in np.flatnonzero(errors * reciprocal(noise) > SWAMPED):
        return _described(f"the output {measurement.results.names[k]!r}", value[k], errors[k], noise[k])
    return None


def _described(what: str, value: Any, error: Any, spread: Any) -> str:
    return f"{what} is near {value:.3g}, and errs by about {error:.1g} against a standard deviation of {spread:.1g}"
