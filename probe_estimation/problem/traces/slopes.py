"""Checking a trace's derivatives against the plain function, and against the user's own Jacobian.

A graph's derivative is that of the branch which is taken. Where a guard such as ``np.where(abs(w) < 1e-9, a, b)``
patches the value at one point, the values are right and the derivative at that point may not be.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.model.equation import Context
from probe_estimation.problem.traces.plain import PlainEvaluator

# The steps of the secants, as shares of the states' scale. They are long enough to leave a guard such as `if x == 0`,
# and short enough that they seldom cross a knot of a table.
STEPS = np.array([-8e-5, -1e-5, 1e-5, 8e-5])
HIGHER_ORDER_STRETCH = 300
ROUNDING = 64 * np.finfo(float).eps
JACOBIAN_TOLERANCE = 1e-4
CURE = (
    "give each branch of a guard the right slope as well as the right value, "
    "or use a form that needs no guard, such as np.sinc, np.hypot or scipy.special.expit"
)


class Verdict(NamedTuple):
    """What is wrong with the traced derivative, or else with the user's Jacobian."""

    against_trace: str | None = None
    against_jacobian: str | None = None


Derivative = Callable[[int, Array, Context], Array]
Sample = tuple[Array, Context]


@np.errstate(all="ignore")
def check_derivative(order: int, traced_at: Derivative, plain: PlainEvaluator, samples: Sequence[Sample]) -> Verdict:
    """Check the trace's derivative of one order, given that those below it are right."""
    if order == 1:
        return _check_first(traced_at, plain, samples)
    (x, context), direction = samples[0], _direction(plain)

    def lower(point: Array) -> Array:
        return functools.reduce(np.dot, [direction] * (order - 1), traced_at(order - 1, point, context))

    # Just outside a guard, a derivative is a difference of large terms. These longer steps leave its rounding behind.
    value, steps = lower(x), HIGHER_ORDER_STRETCH * STEPS
    secants = _Secants.of(value, np.array([lower(x + step * direction) - value for step in steps]), x, direction, steps)
    traced = functools.reduce(np.dot, [direction] * (order - 1), traced_at(order, x, context))
    if not (wrong := secants.contradict(traced)).any():
        return Verdict()
    return Verdict(
        f"the traced derivative of order {order} of the model's {plain.source.name} disagrees with its slopes nearby "
        f"(for {plain.source.results.names[wrong.argmax()]} at x = {x}); {CURE.replace('slope', 'slope and curvature')}"
    )


def _direction(plain: PlainEvaluator) -> Array:
    return plain.scale * (1 + np.sin(np.arange(len(plain.scale))) / 2)  # along no axis or diagonal


def _check_first(traced_at: Derivative, plain: PlainEvaluator, samples: Sequence[Sample]) -> Verdict:
    """Compare first derivatives at some samples. The first is the prior's mean, which is often a special point."""
    name, outputs, differences = plain.source.name, plain.source.results.names, {}
    for k, (x, context) in enumerate(samples if plain.source.own_jacobian else samples[:2]):
        try:
            secants = _Secants.at(plain, x, context)
        except Exception:  # A sample may lie outside the model's domain.
            continue
        traced = traced_at(1, x, context)
        if (wrong := secants.contradict(traced)).any():
            place = f"for {outputs[wrong.argmax()]} at x = {x}"
            return Verdict(
                f"the traced derivative of the model's {name} disagrees with the plain function ({place}); {CURE}"
            )
        if plain.source.own_jacobian and (
            entry := _differing_entry(traced, given := plain.derivative(1, x, context), secants)
        ):
            differences[k] = (
                f"{name}_jacobian disagrees with the traced derivative of the model's {name} "
                f"({given[entry]:.6g} against {traced[entry]:.6g} in row {entry[0]}, column {entry[1]}, at x = {x})"
            )
    if not differences:
        return Verdict()
    if max(differences) == 0:  # Being right everywhere else, the Jacobian knows better than a guard.
        return Verdict(f"{differences[0]}; {CURE}")
    return Verdict(
        None, f"{differences[max(differences)]}. The traced one is used. Correct {name}_jacobian, or leave it out."
    )


class _Secants(NamedTuple):
    """A function's slopes along one direction, a row for each of four steps, and the rounding in them."""

    direction: Array
    slopes: Array
    rounding: Array

    @classmethod
    def at(cls, plain: PlainEvaluator, x: Array, context: Context) -> "_Secants":
        direction, value = _direction(plain), plain.values(x[None], context)[0]
        return cls.of(value, plain.changes(value, context, x + STEPS[:, None] * direction), x, direction, STEPS)

    @classmethod
    def of(cls, value: Array, changes: Array, x: Array, direction: Array, steps: Array) -> "_Secants":
        slopes = changes / steps[:, None]
        size = np.abs(value) + np.abs(slopes).max(axis=0) * np.abs(x / direction).max()
        return cls(direction, slopes, ROUNDING * size / np.abs(steps).min())

    @property
    def smooth(self) -> Array:
        """Tell for each output whether its slopes agree. At a kink or a jump, no derivative is wrong."""
        return np.ptp(self.slopes, axis=0) <= 0.1 * np.abs(self.slopes).max(axis=0) + self.rounding

    def contradict(self, jacobian: Array) -> Array:
        """Tell for each output whether this Jacobian is surely not the function's."""
        near, far = self.slopes[1:3], self.slopes[[0, 3]]
        gap = np.abs(jacobian @ self.direction - near.mean(axis=0))
        slack = 4 * np.ptp(self.slopes, axis=0) + self.rounding + 0.01 * (np.abs(jacobian) @ self.direction)
        # Where the function is level, as |v| v is at rest, its slopes shrink with the step and cannot agree.
        level = np.abs(near).max(axis=0) < np.abs(far).min(axis=0) / 4
        return np.where(np.isfinite(jacobian).all(axis=1), self.smooth & (gap > slack), self.smooth | level)


def _differing_entry(traced: Array, given: Array, secants: _Secants) -> tuple[int, int] | None:
    """Return the row and the column where the user's Jacobian differs most from the traced one, if it does."""
    gaps = np.abs(traced - given) * secants.direction
    sizes = np.maximum(np.abs(traced), np.abs(given)) * secants.direction
    differs = secants.smooth[:, None] & (gaps > JACOBIAN_TOLERANCE * sizes + 1e-7 * sizes.max(axis=1, keepdims=True))
    row, column = divmod(int(np.where(differs, gaps / sizes, 0).argmax()), gaps.shape[1])
    return (row, column) if differs.any() else None
