"""Telling when a rule's points reach past half a turn, where the model cannot tell them from points on the other side.

That is harmless if the model is linear in the angle, because a chart follows it round. Through a sine or a rotation,
such points give a slope of the wrong size or even the wrong sign.
"""

import contextlib
from collections.abc import Mapping

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.equation import Context, Equation
from probe_estimation.core.moments import MomentRule
from probe_estimation.core.product import ProductSpace
from probe_estimation.filtering.rule_traits import traits_of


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
