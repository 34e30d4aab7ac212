"""The posterior Cramer-Rao bound, in a form that stays a bound when Q is singular or the noise depends on the state.

Write a step as x+ = f(x) + G(x) w and z = h(x+) + L(x+) v, with standard normal w and v. Nudge the random start
and each w in proportion to some coefficients c, so that the state moves by A c. By van Trees' inequality,

    mean squared error >= E[A] J^-1 E[A]',

where J is the Fisher information about c in the draws and the readings. Any choice of nudges gives a bound.
Here each w is nudged so that, as far as G reaches, every truth's next state moves alike. With a regular Q that is
Tichavsky's recursion,

    J+ = E[H' R^-1 H] + Q^-1 - Q^-1 E[F] (J + E[F' Q^-1 F])^-1 E[F]' Q^-1.

Where no noise reaches, each truth keeps an A of its own. The expectations are averages over simulated truths.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.core.control import Array, State, iterate, leaves, stacked, when
from probe_estimation.core.errors import warn
from probe_estimation.core.linalg import RESOLUTION, identity, reciprocal, solve_lower, triangularize
from probe_estimation.estimators.recursion import row_context
from probe_estimation.model.equation import Context, Equation
from probe_estimation.model.flow.equation import Flow
from probe_estimation.model.signature import NOISE_OF

# A direction with less than this share of the noise's spread is what rounding left of a singular Q.
UNREACHED = 1e-6
NUDGE = 1e-5  # A row's nudge is about this share of the truths' spread.
HALVINGS = 24
FAULTS = {
    "bent": "its noise does not enter linearly, and so is not Gaussian",
    "jumps": "it jumps, as round or sign do, and a jump tells more than the derivative shows",
}


class Tangent(NamedTuple):
    """An equation at a true state: its Jacobian, its noise's factor, and that factor's derivative by each state.

    The last has shape (n, q, q), and is None for a constant noise. `bent` and `jumps` are 1 if the equation breaks
    what the bound assumes: that its noise is Gaussian, and that it is continuous.
    """

    jacobian: Array
    noise: Array
    noise_slopes: Array | None
    bent: Array = np.zeros(())
    jumps: Array = np.zeros(())


class Sensitivity(NamedTuple):
    """Both equations at one step of a truth, and the process noise that moved it."""

    transition: Tangent
    measurement: Tangent
    disturbance: Array


@attrs.frozen
class SensitivityStep:
    """Record the `Sensitivity` of the step from the true state ``before`` to ``after``.

    `varying` names the equations whose noise may depend on the state. The row's ``nudge`` holds a small step for each
    state, over which such a noise is differenced.
    """

    varying: tuple[str, ...]

    def blank(self, n: int, q: int) -> Sensitivity:
        """Return the record of a step in which nothing moves and nothing is measured."""
        transition, measurement = (
            Tangent(jacobian, np.zeros((size, size)), np.zeros((n, size, size)) if name in self.varying else None)
            for name, size, jacobian in (("transition", n, identity(n)), ("measurement", q, np.zeros((q, n))))
        )
        return Sensitivity(transition, measurement, np.zeros(n))

    def __call__(self, equations: Mapping[str, Equation], state: State, row: State) -> State:
        """Return the matrices of one step of one truth."""
        context, before, after = row_context(row), row["before"], row["after"]
        transition, measurement = equations["transition"], equations["measurement"]

        def tangent(name: str, x: Array) -> Tangent:
            equation = equations[name]
            slopes = _noise_slopes(equation, x, row["nudge"], context) if name in self.varying else None
            jacobian, noise = equation.jacobian(x, context), equation.noise_factor(x, context)
            faults = _bent(equation, x, noise, context), _jumps(equation, x, jacobian, row["nudge"] / NUDGE, context)
            return Tangent(jacobian, noise, slopes, *(np.where(fault, 1.0, 0.0) for fault in faults))

        def moving(still: Sensitivity) -> Sensitivity:
            disturbance = transition.states.minus(after, transition.value(before, context))
            return still._replace(transition=tangent("transition", before), disturbance=disturbance)

        found = when(context.dt > 0, moving, self.blank(len(after), len(measurement.results)))
        return leaves(found._replace(measurement=tangent("measurement", after)))


def _noise_slopes(equation: Equation, x: Array, nudge: Array, context: Context) -> Array:
    def change(step: Array) -> Array:
        ahead, behind = (equation.noise_factor(equation.states.plus(x, e), context) for e in (step, -step))
        return ahead - behind

    return stacked(change, np.diag(nudge)) / (2 * nudge[:, None, None])


def _bent(equation: Equation, x: Array, noise: Array, context: Context) -> Any:
    """Tell whether draws of two standard deviations land over a quarter of one from where small draws point."""
    if isinstance(equation, Flow):  # Its draws only seed a path.
        return equation.bends_its_noise(x, context)
    results, value, small = equation.results, equation.value(x, context), 1e-3
    tolerance = np.sqrt(np.square(noise).sum(axis=1)) / 4 + RESOLUTION * (1 + np.abs(value))

    def strays(draws: Array) -> Any:
        linear = results.plus(value, results.minus(equation.sample(x, small * draws, context), value) / small)
        return (np.abs(results.minus(equation.sample(x, draws, context), linear)) > tolerance).any()

    draws = 2 * np.sign(np.cos(np.arange(equation.noise_size) + 1))
    return np.logical_or(strays(draws), strays(-draws))


def _jumps(equation: Equation, x: Array, jacobian: Array, way: Array, context: Context) -> Any:
    """Look for a jump along a way from x. Keep the half that departs more from the tangent, and see what is left."""
    at = lambda share: equation.value(equation.states.plus(x, share * way), context)
    departure = lambda a, b, length: np.abs(equation.results.minus(b, a) - length * (jacobian @ way))
    first, last = at(0.0), at(1.0)
    scale = departure(first, last, 1.0) + np.abs(jacobian) @ way + 1e-6 * (np.abs(first) + np.abs(last))
    size = lambda a, b, length: (departure(a, b, length) * reciprocal(scale)).max()

    def halve(part: tuple[Any, Any, Array, Array]) -> tuple[tuple[Any, Any, Array, Array], Any]:
        start, half, a, b = part[0], part[1] / 2, *part[2:]
        middle = at(start + half)
        left, right = size(a, middle, half), size(middle, b, half)
        a, b = np.where(right > left, middle, a), np.where(right > left, b, middle)
        return (start + np.where(right > left, half, 0.0), half, a, b), np.logical_not(np.fmax(left, right) > 1e-3)

    _, length, a, b = iterate(halve, (0.0, 1.0, first, last), limit=HALVINGS)
    return size(a, b, length) > 1e-3


def posterior_bound(start_factor: Array, steps: Iterable[Sensitivity]) -> Array:
    """Return the bound at steps 0 to N. The arrays of each step have a first axis for the truth."""
    moves, factors = start_factor[None], [start_factor]  # A for each truth, scaled so that J is the identity
    faults: set[tuple[str, str]] = set()
    for step in steps:
        marks = leaves(step)
        faults |= {(name, kind) for name in NOISE_OF for kind in FAULTS if marks[f"{name}.{kind}"].any()}
        if all(np.isfinite(values).all() for values in marks.values()) and np.isfinite(moves).all():
            moves = _advanced(moves, step)
        else:
            moves = np.full_like(moves, np.nan)
        factors.append(moves.mean(axis=0))
    for name, kind in sorted(faults):
        warn(
            f"The Cramer-Rao bound does not hold for this {name}, because {FAULTS[kind]}. A filter may beat the bound. "
            "Leave out bound=True, and compare with the best filter that you have."
        )
    return np.array([factor @ factor.T for factor in factors])


def _advanced(moves: Array, step: Sensitivity) -> Array:
    """Go one step on, with n more coefficients for the new w. Then keep the n combinations that move the mean."""
    n, share = moves.shape[1], len(step.disturbance) ** -0.5
    moves, of_draws = _through_transition(moves, step.transition, step.disturbance)
    of_readings = _of_readings(moves, step.measurement)
    scores = np.concatenate([rows.reshape(-1, 2 * n) for rows in (*of_draws, *of_readings)]) * share
    information = triangularize(np.eye(2 * n, n), scores.T)
    moves = moves @ solve_lower(information, identity(2 * n)).T
    return moves @ np.linalg.qr(moves.mean(axis=0).T).Q


def _through_transition(moves: Array, transition: Tangent, disturbance: Array) -> tuple[Array, list[Array]]:
    """Return the next A, shape (truth, n, 2n), and rows whose squares add to the information in w."""
    jacobian, noise, slopes = transition[:3]
    average = triangularize(np.hstack(list(noise)) * len(noise) ** -0.5)
    # Scaling the rows first keeps the choice of nudges independent of the states' units.
    scale = reciprocal(np.linalg.norm(average, axis=1))
    distinct = noise[:1] if (noise == noise[0]).all() else noise
    inverse = np.linalg.pinv(scale[:, None] * distinct, rtol=UNREACHED) * scale
    average = average * (scale * average.diagonal() > UNREACHED)
    moves = np.concatenate([moves, np.zeros_like(moves)], axis=2)
    carried = jacobian @ moves
    nudges = inverse @ (carried.mean(axis=0) + np.hstack([np.zeros_like(average), average]) - carried)
    carried = carried + noise @ nudges
    if slopes is None:
        return carried, [nudges]
    # Moving the state changes G, and so G w. A nudge in proportion to w undoes that, wherever G reaches.
    changes = _along(moves, slopes)
    stretches = inverse[:, None] @ changes
    draws = inverse @ disturbance[..., None]
    unreached = ((changes - noise[:, None] @ stretches) @ draws[:, None])[..., 0]
    return carried + unreached.mT, [nudges, _in_spread(stretches)]


def _of_readings(moves: Array, measurement: Tangent) -> list[Array]:
    """Return rows whose squares add to the information in z."""
    jacobian, noise, slopes = measurement[:3]
    if not np.diagonal(noise, axis1=1, axis2=2).all():
        raise ValueError("bound=True needs a measurement_noise that is not singular. Give every output some noise.")
    in_mean = np.linalg.solve(noise, jacobian @ moves)
    if slopes is None:
        return [in_mean]
    return [in_mean, _in_spread(np.linalg.solve(noise[:, None], _along(moves, slopes)))]


def _along(moves: Array, slopes: Array) -> Array:
    """Return the change in a noise's factor for each coefficient, shape (truth, coefficient, q, q)."""
    return np.einsum("...sc,...sij->...cij", moves, slopes)


def _in_spread(stretches: Array) -> Array:
    """Turn B = L^-1 dL into rows whose squares add to tr(R^-1 dR R^-1 dR) / 2, the information in a covariance."""
    return np.moveaxis(stretches + stretches.mT, 1, -1) / np.sqrt(2)
