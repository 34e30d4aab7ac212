"""One measurement update as the stages see it, and the three stage protocols.

All of it is in whitened coordinates. With P = L L', a gain is K = L W and a report is L B B' L',
so P is never inverted and may be singular.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import attrs
import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, keeps_whole, stacked, when
from probe_estimation.core.linalg import identity, leading_columns, negligible, resolution, solve_lower, triangularize
from probe_estimation.core.moments import Members, Moments

WIDE_RESIDUAL = 32  # columns


@attrs.frozen(eq=False)
class Correction:
    """A candidate update: x+ = x- + L gain innovation, reported with one moment pair.

    Attributes
    ----------
    gain : ndarray, shape (n, q)
        The whitened gain W. The paper's gain is K = L W.
    innovation : ndarray, shape (q,)
        What the gain multiplies, in the outputs' units.
    moments : Moments
        The pair for the covariance report, with the predicted covariance as its spread.
    """

    gain: Array
    innovation: Array
    moments: Moments


class Outcome(NamedTuple):
    """What leaves an update.

    Attributes
    ----------
    belief : Belief
    backed_out : bool
        Whether the update was withdrawn altogether.
    """

    belief: Belief
    backed_out: Any


@attrs.frozen(eq=False)
class Update:
    """The problem that the stages solve. Missing outputs and angles are already taken care of.

    Attributes
    ----------
    prior : Belief
        The prediction.
    center : Moments
        The measurement's moments about the prediction, without noise.
    noise : ndarray, shape (q, q)
        A factor of the measurement noise's covariance. Rows of missing outputs are zero.
    innovation : ndarray, shape (q,)
        The measurement less ``center.mean``; zero for missing outputs.
    affine : bool
        Whether the measurement is known to be affine in the state, so that probing it can be spared.
    """

    prior: Belief
    center: Moments
    noise: Array
    innovation: Array
    _linearize: Callable[[Array, Array], Moments]
    _compare: Callable[[Array], Array]
    affine: bool = attrs.field(default=False, kw_only=True)

    def moments_at(self, center: Array, factor: Array | None = None) -> Moments:
        """Evaluate the moment map about `center`, shape (n,). The spread is the prior's unless given."""
        return self._linearize(center, self.prior.factor if factor is None else factor)

    def moments_at_each(self, centers: Array) -> Sequence[Moments]:
        """Evaluate the moment map about each row of `centers`, shape (m, n). A large filter compiles it only once."""
        return Members(*stacked(lambda center: attrs.astuple(self.moments_at(center), recurse=False), centers))

    def innovation_from(self, predicted: Array) -> Array:
        """Return the measurement less another predicted measurement, shape (q,)."""
        return self._compare(predicted)

    def innovation_factor(self, moments: Moments) -> Array:
        """Return the lower-triangular factor of a pair's S, noise included, shape (q, q)."""
        return triangularize(*self._unexplained(moments), moments.slope)

    def correction(self, moments: Moments, innovation: Array | None = None) -> Correction:
        """Return the correction with the gain C S^-1 of this pair, by default on the center's innovation."""
        innovation, q = self.innovation if innovation is None else innovation, len(self.noise)
        gain = lambda: whitened_gain(leading_columns([joint_rows(moments.slope, *self._unexplained(moments))], q), q)
        if not keeps_whole(self.prior.mean):
            return Correction(gain(), innovation, moments)
        quick = LeastSquares.of(self.prior.factor, moments.slope, triangularize(moments.residual, self.noise))
        quick = quick._replace(gain=quick.unless_sharp(quick.gain, gain))
        return Solved(quick.gain.copy(), innovation, moments, solution=quick, posed=(self, moments))

    def corrected_mean(self, correction: Correction) -> Array:
        """Return x+, shape (n,)."""
        return self.prior.mean + self.prior.factor @ (correction.gain @ correction.innovation)

    def whitened_report(self, correction: Correction) -> Array:
        """Return the lower-triangular B of the generalised Joseph report L B B' L', shape (n, n)."""
        gain, moments = correction.gain, correction.moments
        unexplained = triangularize(moments.residual, self.noise)
        return triangularize(identity(len(gain)) - gain @ moments.slope, gain @ unexplained)

    def outcome(self, correction: Correction, back_out: Any = False) -> Outcome:
        """Apply a correction or, where `back_out` is true, return to the prediction."""
        mean, factor = self.corrected_mean(correction), self._reported_factor(correction)
        if back_out is not False:
            mean, factor = (np.where(back_out, self.prior.mean, mean), np.where(back_out, self.prior.factor, factor))
        return Outcome(Belief(mean, factor), back_out)

    def _reported_factor(self, correction: Correction) -> Array:
        """Return L B, which least squares has found already if no stage has changed its gain or its pair."""
        joseph = lambda: self.prior.factor @ self.whitened_report(correction)
        if isinstance(correction, Solved) and correction.posed == (self, correction.moments):
            solution, tracer = correction.solution, keeps_whole(self.prior.mean)
            if tracer and tracer.identical(correction.gain, solution.gain):
                return solution.unless_sharp(solution.factor, joseph)
        return joseph()

    def _unexplained(self, moments: Moments) -> tuple[Array, ...]:
        """Return the factors of S beside the slope. A wide residual is joined to the noise, as the report needs it."""
        wide = moments.residual.shape[1] > WIDE_RESIDUAL
        return (triangularize(moments.residual, self.noise),) if wide else (self.noise, moments.residual)


class LeastSquares(NamedTuple):
    """The optimal update in n^2 q operations, where Joseph's form takes n^3. A compiled filter of many states uses it.

    With U U' the variance that the slope leaves unexplained and A = U^-1 slope, the whitened state's information
    grows from I to R' R = I + A' A. The whitened `gain` is R^-1 R'^-1 A' U^-1, and the updated `factor` is L R^-1.
    Rounding error grows with the size of A. A reading for which it could pass the `resolution` is too `sharp`.
    """

    gain: Array
    factor: Array
    sharp: Any

    @classmethod
    def of(cls, factor: Array, slope: Array, unexplained: Array) -> "LeastSquares":
        """Solve for the prior's L, a slope of shape (q, n), and a triangular U."""
        (q, n), whitened = slope.shape, solve_lower(unexplained, slope)
        exact = (unexplained.diagonal() == 0) @ np.abs(slope).sum(axis=1) > 0  # Solving has left such an output out.
        sharp = np.logical_or(exact, (whitened * whitened).sum() > (4 * resolution() / negligible()) ** 2)

        def solve(_: Any) -> tuple[Array, Array]:
            # The states are taken from the last to the first, so that R is lower triangular, and L R^-1 is too.
            # The further rows come out as A R^-1. Solving for that would square the condition number.
            joint = leading_columns([np.eye(n + q, n), np.concatenate([whitened.T[::-1], identity(q)])], n)
            root, reflected = joint[:n][::-1, ::-1].T, joint[n:, ::-1]
            gain = solve_lower(unexplained, solve_lower(root, reflected.T).T, transposed=True)
            return gain, solve_lower(root, factor.T, transposed=True)

        gain, updated = when(np.logical_not(sharp), solve, (np.zeros((q, n)), np.zeros((n, n))))
        return cls(gain.T, updated.T, sharp)

    def unless_sharp(self, quick: Array, careful: Callable[[], Array]) -> Array:
        """Return one of the results, or work it out in another way. It stays laid out column by column."""
        return when(self.sharp, lambda _: (careful().T,), (quick.T,))[0].T


@attrs.frozen(eq=False, kw_only=True)
class Solved(Correction):
    """A correction with its `solution`, and the update and the pair for which that was `posed`."""

    solution: LeastSquares
    posed: tuple[Update, Moments]


def joint_rows(slope: Array, *unexplained: Array) -> Array:
    """Stack a factor of the joint covariance of the outputs and, below them, the whitened state."""
    # The slope's columns come last. In that order, LAPACK's Householder reflections compute even a very small Kalman
    # gain to full relative precision.
    outputs, n = np.concatenate([*unexplained, slope], axis=1), slope.shape[1]
    return np.concatenate([outputs, np.eye(n, outputs.shape[1], outputs.shape[1] - n)])


def whitened_gain(joint: Array, q: int) -> Array:
    """Return W = slope' S^-1 from the triangular factor of `joint_rows`, of which q columns suffice.

    Solving twice with S's own factor would square its condition number, and two precise sensors
    under a wide prior would then get the wrong weights.
    """
    return solve_lower(joint[:q, :q], joint[q:, :q].T, transposed=True).T


class GainStage(Protocol):
    """Chooses the gain. It may evaluate the moment map anywhere, and loop with `iterate`."""

    def correct(self, update: Update) -> Correction:
        """Return the candidate correction, with the pair that chose its gain."""


class RecalibrationStage(Protocol):
    """Chooses the moment pair for the covariance report. The gain stays as it is."""

    def recalibrate(self, update: Update, correction: Correction) -> Moments:
        """Return the pair to report with."""


class BackOutStage(Protocol):
    """Decides what leaves the update: the correction, the prediction, or something between."""

    def resolve(self, update: Update, correction: Correction) -> Outcome:
        """Return the outgoing belief. `correction.moments` is the recalibrated pair."""
