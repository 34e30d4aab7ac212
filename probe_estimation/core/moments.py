"""What a moment rule returns, and what it is given."""

from collections.abc import Sequence
from typing import Any, Protocol

import attrs
import numpy as np

from probe_estimation.core.control import Array, as_array, stacked
from probe_estimation.core.linalg import cholesky, resolution, solve_lower

FEW_COLUMNS = 64


@attrs.frozen(eq=False)
class Moments:
    """The moments of g(x) for x ~ N(mean, L L'), in square-root form.

    The cross-covariance is C = L slope', and Var g = slope slope' + residual residual'. Any such
    triple is admissible in the paper's sense.

    Parameters
    ----------
    mean : array_like, shape (q,)
        The expected value of g.
    slope : array_like, shape (q, n)
        The change in g for one standard deviation along each column of L.
    residual : array_like, shape (q, any)
        A factor of the variance that the slope leaves unexplained. It may have no columns.
    repaired : bool, optional
        Whether an indefinite residual had to be cut back. Results report it in ``status``.
    """

    mean: Array = attrs.field(converter=as_array)
    slope: Array = attrs.field(converter=as_array)
    residual: Array = attrs.field(converter=as_array)
    repaired: Any = False

    @classmethod
    def from_covariances(cls, mean: Any, cross_covariance: Any, covariance: Any, factor: Array) -> "Moments":
        """Convert from the paper's form. An inadmissible triple is repaired and reported.

        Parameters
        ----------
        mean : array_like, shape (q,)
        cross_covariance : array_like, shape (n, q)
            Cov(x, g(x)).
        covariance : array_like, shape (q, q)
            Var g(x), without noise.
        factor : ndarray, shape (n, n)
            The factor L that the rule was given.
        """
        mean, cross_covariance, covariance = as_array(mean), as_array(cross_covariance), as_array(covariance)
        q, n = mean.size, len(factor)
        if cross_covariance.shape != (n, q) or covariance.shape != (q, q):
            raise ValueError(
                f"With {n} state(s) and {q} output(s), cross_covariance must have shape {(n, q)} and covariance "
                f"{(q, q)}, not {cross_covariance.shape} and {covariance.shape}."
            )
        slope = solve_lower(factor, cross_covariance).T
        return _with_residual_variance(mean, slope, covariance - slope @ slope.T, np.abs(np.diagonal(covariance)))

    @classmethod
    def from_weighted(cls, mean: Array, slope: Array, columns: Array, weights: Array) -> "Moments":
        """Build from residual columns with weights, which may be negative.

        Parameters
        ----------
        mean : ndarray, shape (q,)
        slope : ndarray, shape (q, n)
        columns : ndarray, shape (q, m)
        weights : ndarray, shape (m,)
            Plain numbers. The residual variance is the sum of weight times column times column'.
            If that is indefinite, it is repaired and reported.
        """
        if weights.min() >= 0:
            return cls(mean, slope, columns * np.sqrt(weights))
        # A negative variance counts as a repair only if it is large against this scale. The scale includes the mean's
        # rounding, since a constant g leaves no other term to compare with.
        scale = (columns * columns) @ np.abs(weights) + (slope * slope).sum(axis=1) + resolution() * mean * mean
        return _with_residual_variance(mean, slope, (columns * weights) @ columns.T, scale)

    @classmethod
    def average(cls, members: Sequence["Moments"]) -> "Moments":
        """Average the pairs (C, S) of several evaluations that share one factor.

        The slopes' disagreement, the paper's Sigma_A, joins the residual.

        Parameters
        ----------
        members : sequence of Moments
        """
        if not isinstance(members, Members):
            means, slopes, residuals, repairs = zip(
                *(attrs.astuple(each, recurse=False) for each in members), strict=True
            )
            widest = max(each.shape[1] for each in residuals)
            padded = [np.hstack([each, np.zeros((len(each), widest - each.shape[1]))]) for each in residuals]
            members = Members(*map(as_array, (means, slopes, padded, repairs)))
        share = 1 / len(members)
        slope = members.slopes.sum(axis=0) * share
        residual = members.unexplained(slope)
        return cls(members.means.sum(axis=0) * share, slope, residual * np.sqrt(share), members.repairs.sum() > 0)


@attrs.frozen(eq=False)
class Members(Sequence[Moments]):
    """The moments about each member of a probe set, held as arrays with a first axis for the member."""

    means: Array
    slopes: Array
    residuals: Array
    repairs: Array

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, k: Any) -> Any:
        parts = (self.means[k], self.slopes[k], self.residuals[k], self.repairs[k])
        return Members(*parts) if isinstance(k, slice) else Moments(*parts)

    def unexplained(self, slope: Array) -> Array:
        """Return a factor of the summed variance that one slope leaves unexplained, shape (q, any)."""
        m, q, n = self.slopes.shape
        if m * (n + self.residuals.shape[2]) <= max(FEW_COLUMNS, 2 * q):
            return np.hstack([*self.residuals, *(self.slopes - slope)])

        def square(member: tuple[Array, Array]) -> Array:
            columns = np.concatenate([member[0], member[1] - slope], axis=1)
            return columns @ columns.T

        # Many columns are compressed once, since each use of the pair would have to go through them. Squaring
        # them is several times quicker than reflecting, and blurs only what is below 1e-8 of a row's own error.
        return cholesky(stacked(square, (self.residuals, self.slopes)).sum(axis=0))[0]


def _with_residual_variance(mean: Array, slope: Array, variance: Array, scale: Array) -> Moments:
    residual, repaired = cholesky(as_array(variance), scale)
    return Moments(mean, slope, residual, repaired)


class Function(Protocol):
    """The function g that a moment rule is given: the transition or the measurement at one step."""

    def __call__(self, x: Array) -> Array:
        """Evaluate at one state, shape (n,), giving shape (q,)."""

    def at(self, points: Array) -> Array:
        """Evaluate at each row of `points`, shape (m, n), giving shape (m, q)."""

    def jacobian(self, x: Array) -> Array:
        """Return the first derivative, shape (q, n)."""

    def hessian(self, x: Array) -> Array:
        """Return the second derivative, shape (q, n, n)."""

    def third_derivative(self, x: Array) -> Array:
        """Return the third derivative, shape (q, n, n, n)."""


class MomentRule(Protocol):
    """A way to approximate the moments of a function of a Gaussian.

    Three attributes are optional. ``degree`` is the highest degree of polynomial whose mean the rule
    gets exactly. ``lower_order`` names the predictor that the ``control`` preset pairs it with.
    ``check_size(n)`` raises ValueError for a number of states that the rule cannot serve.
    """

    def moments(self, g: Function, mean: Array, factor: Array) -> Moments | tuple[Array, Array, Array]:
        """Return the moments of g(x) for x ~ N(mean, factor factor').

        Return `Moments`, or the paper's (mean, cross-covariance, covariance) with shapes (q,), (n, q)
        and (q, q).
        """


def apply_rule(rule: MomentRule, g: Function, mean: Array, factor: Array) -> Moments:
    """Call a rule, accept either of its forms of answer, and check the shapes."""
    answer = rule.moments(g, mean, factor)
    if isinstance(answer, tuple) and len(answer) == 3:
        answer = Moments.from_covariances(*answer, factor)
    if not isinstance(answer, Moments):
        raise TypeError(
            f"{type(rule).__name__}.moments returned {type(answer).__name__}. "
            "Return Moments, or the tuple (mean, cross_covariance, covariance)."
        )
    q = answer.mean.size
    if answer.mean.ndim != 1 or answer.slope.shape != (q, len(mean)) or answer.residual.shape[:-1] != (q,):
        raise ValueError(
            f"{type(rule).__name__}.moments returned shapes {answer.mean.shape}, {answer.slope.shape} and "
            f"{answer.residual.shape}. Mean, slope and residual must be (q,), (q, {len(mean)}) and (q, any)."
        )
    return answer
