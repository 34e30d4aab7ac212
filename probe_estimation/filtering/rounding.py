"""Telling when rounding swamps a moment rule.

A number near x is stored to within about eps |x| / 4. A rule multiplies that error by its own factor: about 1 for
most, but 1 / alpha^2 for the UKF's. Far from the origin, the product can rival the estimate's standard deviation.
"""

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.equation import Context, Equation
from probe_estimation.core.gaussian import Belief
from probe_estimation.core.linalg import RESOLUTION, reciprocal
from probe_estimation.core.moments import MomentRule
from probe_estimation.filtering.rule_traits import traits_of

# Errors pile up over a filter's memory, so this share of a standard deviation at each step already shows.
SWAMPED = 0.02
# A state whose variance has decayed to nothing is swamped too, but that is harmless unless a sensor could notice.
NOTICEABLE = 1e-4
# No usable rule enlarges errors more than this, which is the UKF's factor for alpha = 1e-5.
MOST_AMPLIFICATION = 1e10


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
    # The filter need never have evaluated the model at this state, so the model may raise here.
    with np.errstate(all="ignore"), contextlib.suppress(Exception):
        run = np.argmax(np.nan_to_num(sizes / spreads).max(axis=0))
        rounding = float(np.finfo(precision).eps) / 4
        return _notice(rules, rounding, measurement, means[:, run], sizes[:, run], spreads[:, run], context)
    return None


def _deviations(factor: Array) -> Array:
    return np.sqrt((factor * factor).sum(axis=1)).reshape(len(factor), -1)


def _notice(
    rules: Iterable[MomentRule],
    rounding: float,
    measurement: Equation,
    mean: Array,
    size: Array,
    spread: Array,
    context: Context,
) -> str | None:
    """Look for a state or an output that is swamped. `rounding` is a stored number's relative error."""
    if not np.isfinite(mean).all():
        return None
    value, noise = measurement.value(mean, context), np.linalg.norm(measurement.noise_factor(mean, context), axis=1)
    noise[noise < RESOLUTION] = 0.0  # An exact sensor is given the noise of its own rounding.
    distances = np.nan_to_num([*(size / spread), *(np.abs(value) * reciprocal(noise))])
    if MOST_AMPLIFICATION * rounding * distances.max() < SWAMPED:
        return None  # The values are small beside their uncertainty, so rounding cannot swamp any rule.
    gain = max(traits_of(rule, len(mean)).amplification for rule in rules)
    errors = gain * rounding * size
    for k in np.flatnonzero(errors > SWAMPED * spread):
        # A step of many roundings, so that the change in the outputs is not itself rounding.
        moved = measurement.value(measurement.states.plus(mean, 100 * errors * (np.arange(len(mean)) == k)), context)
        if (np.abs(measurement.results.minus(moved, value)) * reciprocal(noise) > 100 * NOTICEABLE).any():
            return _described(f"the state {measurement.states.names[k]!r}", mean[k], errors[k], spread[k], gain)
    errors = gain * rounding * np.abs(value)
    for k in np.flatnonzero(errors * reciprocal(noise) > SWAMPED):
        return _described(f"the output {measurement.results.names[k]!r}", value[k], errors[k], noise[k], gain)
    return None


def _described(what: str, value: Any, error: Any, spread: Any, gain: float) -> str:
    rule = " Or use a rule that does not enlarge it, such as 'ckf', or 'ukf' with alpha=1." if gain > 10 else ""
    return (
        f"Rounding error swamps the moment rule: {what} is near {value:.3g}, and errs by about {error:.1g} against "
        f"a standard deviation of {spread:.1g}. If no such value is expected, the filter has diverged. "
        f"Otherwise move the origin nearer, by subtracting a constant.{rule}"
    )
