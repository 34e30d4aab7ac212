"""A model made affine about a whole track, which is what an iterated smoother filters and smooths again.

With e_k the step from the track to the state at step k,

    e_k = offset + matrix e_(k-1) + noise,    0 = offset + matrix e_k + noise

for the transition and the measurement. Each offset is the model's prediction less what the track or the reading
says. A rule other than the EKF's gives the statistical linearisation, whose error joins the noise.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, State, leaves, rebuilt, when
from probe_estimation.core.linalg import identity, lower, solve_lower, triangularize
from probe_estimation.core.moments import MomentRule
from probe_estimation.estimators.kalman import Kalman
from probe_estimation.estimators.protocol import Reading
from probe_estimation.estimators.recursion import named, row_context
from probe_estimation.model.equation import Context, Equation
from probe_estimation.spaces.angles import wrap
from probe_estimation.spaces.product import ProductSpace

# A smoothed covariance may be singular, yet the slope is needed in every direction. This share of each state's
# scale is added to it.
WIDENING = 1e-3


class Affine(NamedTuple):
    """The function offset + matrix e, with a factor of its noise. It can stand as an equation's evaluator."""

    offset: Array
    matrix: Array
    noise: Array

    def values(self, points: Array, context: Context, center: Array | None = None) -> Array:
        """Evaluate at each row of `points`."""
        return self.offset + points @ self.matrix.T

    def derivative(self, order: int, x: Array, context: Context) -> Array:
        """Return the matrix, which is all that the EKF's rule asks for."""
        return self.matrix

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the noise's factor."""
        return lower(self.noise)


class AffineModel(NamedTuple):
    """Both equations of one step."""

    transition: Affine
    measurement: Affine

    @classmethod
    def blank(cls, n: int, q: int) -> "AffineModel":
        """Return a step in which nothing moves and nothing is measured."""
        still = Affine(np.zeros(n), identity(n), np.zeros((n, n)))
        return cls(still, Affine(np.zeros(q), np.zeros((q, n)), np.zeros((q, q))))


class Segment(NamedTuple):
    """The track before and after a step, and a scale for each state at both ends, which is never zero."""

    before: Belief
    after: Belief
    scale_before: Array
    scale_after: Array


@attrs.frozen
class RelinearizeStep:
    """Record the `AffineModel` of the row's `Segment` and reading. A missing output gets rows of zeros."""

    rule: MomentRule
    prediction_rule: MomentRule

    def __call__(self, equations: Mapping[str, Equation], state: State, row: State) -> State:
        """Linearise one step."""
        context = row_context(row)
        transition = equations["transition"]
        measurement = named(equations, "measurement", row)
        track = rebuilt(Segment(Belief(row["z"], row["z"]), Belief(row["z"], row["z"]), row["z"], row["z"]), row)
        moved = Reading(track.after.mean, None, context)
        reading = Reading(row["z"], measurement.results.present(row["z"]), context)
        blank = AffineModel.blank(len(transition.states), len(measurement.results))
        move = lambda _: _affine(self.prediction_rule, transition, track.before, track.scale_before, moved)
        measure = lambda _: _affine(self.rule, measurement, track.after, track.scale_after, reading)
        moving, measured = context.dt > 0, np.any(reading.present)
        return leaves(AffineModel(when(moving, move, blank.transition), when(measured, measure, blank.measurement)))


def _affine(rule: MomentRule, equation: Equation, about: Belief, scale: Array, target: Reading) -> Affine:
    factor = triangularize(lower(about.factor), np.diag(WIDENING * scale))
    chart = equation.chart(Belief(about.mean, factor), target.context)
    moments, noise = chart.linearize(rule)
    offset = wrap(moments.mean - chart.local(target.values), equation.results.angles)
    matrix = solve_lower(factor, moments.slope.T, transposed=True).T
    noise = triangularize(target.masked(noise), target.masked(moments.residual))
    return Affine(target.masked(offset), target.masked(matrix), noise)


@attrs.frozen
class OnAffineModel:
    """Any step, run on the row's `AffineModel` in place of the model's own equations."""

    step: Callable[[Mapping[str, Equation], State, State], State]

    def __call__(self, equations: Mapping[str, Equation], state: State, row: State) -> State:
        """Take the step."""
        model = rebuilt(AffineModel.blank(0, 0), row)
        states = _flat(model.transition.offset)
        affine = {name: Equation(each, states, _flat(each.offset)) for name, each in model._asdict().items()}
        return self.step(affine, state, row)


def _flat(like: Any) -> ProductSpace:
    return ProductSpace(tuple(map(str, range(len(like)))))


# A noise below this share of the track's own uncertainty is no noise at all.
NOISELESS = 1e-6


class Cost(NamedTuple):
    """For each run: half the sum of the squared whitened offsets, and the sum of those that no noise can explain."""

    squares: Array
    violation: Array


class _Whitening(NamedTuple):
    matrices: Array  # (step, run, q, q)
    exact: Array  # (step, run, q)


@attrs.frozen(eq=False)
class Misfit:
    """Scores tracks by the noises of one linearisation, so that several can be compared. The run is the last axis."""

    whitenings: tuple[_Whitening, ...]

    @classmethod
    def of(cls, prior: Belief, model: AffineModel, scale: Array) -> "Misfit":
        """Hold the noises. Where there is none, an offset is measured by `scale`, shape (step + 1, n, run)."""
        seen = np.einsum("sqnr,snr->sqr", np.abs(model.measurement.matrix), scale[1:])
        noises = (prior.factor[None], model.transition.noise, model.measurement.noise)
        return cls(tuple(map(_whitening, noises, (scale[:1], scale[1:], np.where(seen > 0, seen, 1.0)))))

    def __call__(self, prior: Belief, model: AffineModel) -> Cost:
        """Score the track about which the prior and the model were made affine."""
        offsets = (prior.mean[None], model.transition.offset, model.measurement.offset)
        squares = violation = np.zeros(prior.mean.shape[-1])
        for (matrices, exact), offset in zip(self.whitenings, offsets, strict=True):
            whitened = np.einsum("srij,sjr->sri", matrices, offset)
            squares = squares + np.where(exact, 0.0, whitened**2).sum(axis=(0, 2)) / 2
            violation = violation + np.where(exact, np.abs(whitened), 0.0).sum(axis=(0, 2))
        return Cost(squares, violation)


def _whitening(factors: Array, scale: Array) -> _Whitening:
    factors, scale = np.moveaxis(factors, -1, 1), np.moveaxis(scale, -1, 1)
    exact = ~(np.diagonal(factors, axis1=2, axis2=3) > NOISELESS * scale)
    regular = np.where(exact[..., None, :], np.eye(scale.shape[-1]) * scale[..., None], np.nan_to_num(factors))
    return _Whitening(np.linalg.inv(regular), exact)


@attrs.frozen
class EquivalentStep:
    """Record the reading ``z`` and the ``noise`` that the filter's stages were given, as the row of a log.

    The row holds the filtered ``mean`` and ``factor`` before it. A reading that left the filter no surer becomes NaN.
    """

    kalman: Kalman

    def __call__(self, equations: Mapping[str, Equation], state: State, row: State) -> State:
        """Work out one row."""
        context, measurement = row_context(row), equations["measurement"]
        predict = lambda belief: self.kalman.predict(equations["transition"], belief, context)[0]
        predicted = when(context.dt > 0, predict, Belief(row["mean"], lower(row["factor"])))
        outputs, reading = measurement.results, Reading(row["z"], measurement.results.present(row["z"]), context)
        found = self.kalman.linearize(measurement, predicted, reading).made_gaussian(reading)[1]
        # A vague reading's equivalent may lie any distance away, which an angle cannot.
        far = np.minimum(np.abs(found.shift), np.abs(found.innovation)) > np.pi / 2
        useless = np.logical_or(found.added > 0, np.logical_and(outputs.periodic, far))
        z = outputs.plus(row["z"], found.shift) + np.where(useless, np.nan, 0.0)
        return {"z": z, "noise": triangularize(found.noise)}
