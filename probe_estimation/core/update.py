"""One measurement update as the stages see it, and the three stage protocols.

All of it is in whitened coordinates. With P = L L', a gain is K = L W and a report is L B B' L',
so P is never inverted and may be singular.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import attrs
import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, keeps_whole, stacked
from probe_estimation.core.linalg import identity, leading_columns, lower, solve_lower, triangularize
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
        if keeps_whole(self.prior.mean):
            gain = self._information(moments).gain
        else:
            q = len(self.noise)
            gain = whitened_gain(leading_columns([joint_rows(moments.slope, *self._unexplained(moments))], q), q)
        return Correction(gain, self.innovation if innovation is None else innovation, moments)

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
        """Return L B. If the gain is the optimal one for its pair, Joseph's B is the inverse of the information's R."""
        if tracer := keeps_whole(self.prior.mean):
            root, optimal = self._information(correction.moments)
            if tracer.identical(correction.gain, optimal):
                return lower(solve_lower(root, self.prior.factor.T, transposed=True).T)
        return self.prior.factor @ self.whitened_report(correction)

    def _information(self, moments: Moments) -> "Information":
        return Information.of(moments.slope, triangularize(moments.residual, self.noise))

    def _unexplained(self, moments: Moments) -> tuple[Array, ...]:
        """Return the factors of S beside the slope. A wide residual is joined to the noise, as the report needs it."""
        wide = moments.residual.shape[1] > WIDE_RESIDUAL
        return (triangularize(moments.residual, self.noise),) if wide else (self.noise, moments.residual)


class Information(NamedTuple):
    """An update as least squares, which is how a compiled filter of many states works it out.

    With U U' the variance that the slope leaves unexplained and A = U^-1 slope, the whitened state's information
    grows from I to R' R = I + A' A. Reflecting q rows onto I takes n^2 q operations, where Joseph's form takes n^3.

    Attributes
    ----------
    root : ndarray, shape (n, n)
        The lower-triangular R.
    gain : ndarray, shape (n, q)
        The whitened gain, R^-1 R'^-1 A' U^-1.
    """

    root: Array
    gain: Array

    @classmethod
    def of(cls, slope: Array, unexplained: Array) -> "Information":
        """Solve for a slope, shape (q, n), and a triangular U, whose zero pivots are outputs that tell nothing."""
        q, n = slope.shape
        # The states are taken from the last to the first, so that R is lower triangular, and L R^-1 is too.
        # The further rows come out as A R^-1. Solving for that would square the condition number.
        rows = np.concatenate([solve_lower(unexplained, slope).T[::-1], identity(q)])
        joint = leading_columns([np.eye(n + q, n), rows], n)
        root, reflected = joint[:n][::-1, ::-1].T, joint[n:, ::-1]
        return cls(root, solve_lower(unexplained, solve_lower(root, reflected.T).T, transposed=True).T)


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
