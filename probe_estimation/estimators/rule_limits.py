"""Telling when a moment rule is beyond its limits: swamped by rounding, or reaching past half a turn."""

import contextlib
import copy
import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array
from probe_estimation.core.linalg import RESOLUTION, reciprocal
from probe_estimation.core.moments import MomentRule, apply_rule
from probe_estimation.model.equation import Context, Equation
from probe_estimation.spaces.product import ProductSpace

TRIALS = 16


class Traits(NamedTuple):
    """How much a rule enlarges the errors in a function's values, and how many standard deviations out it looks."""

    amplification: float = 1.0
    reach: float = 0.0


class _WhiteNoise:
    """A function whose values are all error, of unit size. It notes how far along any axis it is evaluated."""

    def __init__(self) -> None:
        self._generator, self.reach = np.random.default_rng(0), 0.0

    def __call__(self, x: Array) -> Array:
        return self.at(np.asarray(x)[None])[0]

    def at(self, points: Array) -> Array:
        self.reach = max(self.reach, float(np.abs(points).max()))
        return self._generator.standard_normal((len(points), TRIALS))

    def jacobian(self, x: Array) -> Array:
        return np.zeros((TRIALS, len(x)))

    def hessian(self, x: Array) -> Array:
        return np.zeros((TRIALS, len(x), len(x)))

    def third_derivative(self, x: Array) -> Array:
        return np.zeros((TRIALS, len(x), len(x), len(x)))


def traits_of(rule: Any, n: int) -> Traits:
    """Measure a rule for n states. The trial is made on a copy, so a rule that counts or draws is left as it was."""
    # A rule that cannot be copied, or that serves only its own model, has done its work and must not fail here.
    with contextlib.suppress(Exception):
        return _measured(rule, n) if isinstance(rule, Hashable) else _measured.__wrapped__(rule, n)
    return Traits()


@functools.lru_cache(maxsize=64)
def _measured(rule: MomentRule, n: int) -> Traits:
    function = _WhiteNoise()
    moments = apply_rule(copy.deepcopy(rule), function, np.zeros(n), np.eye(n))
    return Traits(max(float(np.sqrt(np.mean(moments.mean**2))), 1.0), function.reach)


# Telling when rounding swamps a moment rule.
#
# A number near x is stored to within about eps |x| / 4. A rule multiplies that error by its own factor: about 1 for
# most, but 1 / alpha^2 for the UKF's. Far from the origin, the product can rival the estimate's standard deviation.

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


# Telling when a rule's points reach past half a turn, where the model cannot tell them from points on the other side.
#
# That is harmless if the model is linear in the angle, because a chart follows it round. Through a sine or a rotation,
# such points give a slope of the wrong size or even the wrong sign.


def widest_after(space: ProductSpace, widest: Array, factor: Array) -> Array:
    """Update the largest variance that each angle has had, shape (n,). The other entries cost nothing."""
    return np.where(space.periodic, np.fmax(widest, (factor * factor).sum(axis=1)), widest)


def aliasing_notice(
    rules: Mapping[str, MomentRule], equations: Mapping[str, Equation], widest: Array, mean: Array, context: Context
) -> str | None:
    """Return a warning's text if a rule's points have passed half a turn in an angle that its equation bends in.

    `rules` has one for ``transition`` and one for ``measurement``. `widest` and `mean`, any typical state, may
    have a last axis for the run.
    """
    for name, equation in equations.items():
        rule, space = rules[name.partition(".")[0]], equation.states
        spreads = np.sqrt(np.fmax.reduce(widest.reshape(len(space), -1), axis=1)) * space.periodic
        if not spreads.any():
            continue
        reach = traits_of(rule, len(space) + equation.inner_noise).reach
        for k in np.flatnonzero(reach * spreads > np.pi).tolist():
            if not space.flat[k] or _bends(equation, k, mean.reshape(len(space), -1)[:, 0], context):
                return (
                    f"The points of the rule {type(rule).__name__} pass half a turn in the angle {space.names[k]!r}: "
                    f"they lie {reach:.3g} standard deviations out, and one was {np.degrees(spreads[k]):.0f} degrees. "
                    "The estimate may be wrong. Use the 'robust' preset, which splits a wide angle, or a rule whose "
                    f"points stay close, such as 'ekf', or keep the angle within {180 / reach:.0f} degrees."
                )
    return None


def _bends(equation: Equation, k: int, mean: Array, context: Context) -> bool:
    """Tell whether an equation is nonlinear in one state. Zeros are nudged, since at rest no heading matters."""
    nudged = lambda values: np.where(values == 0, 0.1, values)
    results, turn = equation.results, np.arange(len(mean)) == k
    for x, u in ((mean, context.u), (nudged(mean), nudged(context.u))):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # The nudge may leave the model's domain.
            values = np.array([equation.value(x + a * turn, context._replace(u=u)) for a in range(4)])
            steps = results.minus(values[1:], values[:-1])
            if (np.ptp(steps, axis=0) > 1e-6 * np.abs(steps[0]) + 1e-12 * (1 + np.abs(values[0]))).any():
                return True
    return False
