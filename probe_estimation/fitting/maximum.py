"""Finding the maximum of a log-likelihood inside a box, and judging what was found.

The optimiser's own verdict is not used. A point counts as a maximum only if the surface, measured
around it, curves down and has next to nothing left to gain.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.core.control import Array

# The search stops when less log-likelihood than this is left to gain, which is a tenth of a standard error from the
# maximum.
GAIN = 0.005
STEP = 0.1  # The step over which the surface is measured, in standard errors.
LEVEL = 1e-6  # A change of log-likelihood below this counts as none.
DEPENDENT = 1e-7  # An eigenvalue of the scores' correlation below this marks a ridge.
SWEEP = np.arange(-45.0, 46, 3)  # The logarithms to try along an axis on which the surface is level.
METHODS = ("L-BFGS-B", "L-BFGS-B", "Nelder-Mead", "L-BFGS-B", "Nelder-Mead")
# The units are chosen afresh after a stint of so many iterations. In one stint a logarithm moves no further than REACH,
# because a leap from a steep slope may land on a plateau.
STINT, REACH = 200, 3.0
# Nelder-Mead needs no slope, and so gets over jumps, but it serves only few unknowns. Measuring the curvature takes
# four gradients for each unknown.
MOST_WITHOUT_SLOPES, MOST_MEASURED = 30, 500


class Peak(NamedTuple):
    """Where a search ended, and the shape of the surface there, if that was `measured`."""

    point: Array
    converged: bool
    at_bound: Array
    unidentified: Array
    covariance: Array | None = None  # zero in the rows and columns of the coordinates at a bound
    quadratic: bool = True  # False if it was found to be far from a parabola


@attrs.define(eq=False)
class Effort:
    """Counts the iterations of all the searches of one fit, and tells of each."""

    limit: int
    tell: Callable[[float], None]
    iterations: int = 0

    @property
    def left(self) -> int:
        """How many more there may be."""
        return self.limit - self.iterations


@attrs.define(eq=False)
class Surface:
    """A log-likelihood that is a sum over the rows of a log, within a `box` of shape (2, k).

    Attributes
    ----------
    evaluate : callable
        Takes a point and a count, and returns the height and so many slopes, shape (count, k). The first slope is the
        gradient. Each further one is a *score*: a sum of the rows' gradients, with random weights of unit variance.
    logarithmic : ndarray of bool, shape (k,)
    spans : list of slice
        The coordinates of each array.
    best : (float, ndarray)
        The greatest height seen, and where.
    tolerance : float
        The slope, for each unit, at which a search ends.
    """

    evaluate: Callable[[Array, int], tuple[float, Array]]
    box: Array
    logarithmic: Array
    spans: Iterable[slice]
    effort: Effort
    best: tuple[float, Array]
    tolerance: float = 1e-3

    def slopes(self, point: Array, count: int = 1) -> tuple[float, Array]:
        """Return the log-likelihood and some slopes. Where it has none, they are minus infinity and NaN."""
        point = np.minimum(np.maximum(point, self.box[0]), self.box[1])
        try:
            height, slopes = self.evaluate(point, count)
        except (ValueError, ArithmeticError):  # The values have left the model's domain.
            height = np.nan
        if not math.isfinite(height):
            return -np.inf, np.full((count, len(point)), np.nan)
        if height > self.best[0]:
            self.best = height, point
        return height, slopes

    def height(self, point: Array) -> float:
        """Return the log-likelihood."""
        return self.slopes(point, 0)[0]

    def maximize(self, point: Array) -> Peak:
        """Climb from a point, starting afresh or changing method until the result passes inspection."""
        for method in METHODS if len(point) <= MOST_WITHOUT_SLOPES else METHODS[:2]:
            point = self.climb(point, method)
            self.tolerance = 1e-6  # If that was not enough, the surface may be a long valley with a gentle slope.
            peak = self._inspect(point) if len(point) <= MOST_MEASURED else self._try_again(point)
            point = self.best[1]
            if peak.converged or not self.effort.left:
                break
        return peak if peak.converged else peak._replace(point=point)

    def climb(self, point: Array, method: str = METHODS[0]) -> Array:
        """Go up until the ground is level, or a stint gains little. Never end lower than the start."""
        while self.effort.left:
            point, _, finished = self._stint(point, method)
            if finished:
                point, gain = self._jump(point) if len(point) <= MOST_MEASURED else (point, 0.0)
                if gain < 1:
                    break
        return point

    def unjudged(self, point: Array, *, converged: bool = False) -> Peak:
        """Describe a point around which nothing was measured."""
        return Peak(point, converged, (self.box == point).any(axis=0), np.zeros(len(point), bool))

    def _moved(self, point: Array, axis: int, place: float) -> Array:
        return np.clip(np.where(np.arange(len(point)) == axis, place, point), *self.box)

    def _units(self, point: Array, scores: Array) -> Array:
        """Estimate each coordinate's standard error, as if the others were known, from the spread of its scores.

        A logarithm's unit is at most 1. Neither may an entry that hardly matters yet move far ahead of its array,
        least of all in a large one, where few rows bear on each entry and its spread is mostly chance.
        """
        with np.errstate(all="ignore"):
            units = np.mean(scores**2, axis=0) ** -0.5
        units = np.where(np.isfinite(units) & (units > 0), units, np.where(point == 0, 1.0, np.abs(point)))
        for span in self.spans:
            units[span] = np.minimum(units[span], (30 if len(units[span]) <= 100 else 3) * np.median(units[span]))
        return np.where(self.logarithmic, np.minimum(units, 1.0), units)

    def _stint(self, point: Array, method: str) -> tuple[Array, float, bool]:
        """Run one of SciPy's methods, in units of about a standard error. Also return the gain, and if it finished."""
        from scipy.optimize import minimize

        k, effort, (top, slopes) = len(point), self.effort, self.slopes(point, 7)
        unit, sloped = self._units(point, slopes[1:]), method == METHODS[0]

        def loss(shift: Array) -> float | tuple[float, Array]:
            height, slopes = self.slopes(point + unit * shift, int(sloped))
            fall = top - height if height > -np.inf else 1e3 + abs(top)  # A line search needs a finite wall.
            return (fall, np.where(np.isfinite(slopes[0]), -unit * slopes[0], 0.0)) if sloped else fall

        def count(_: Array) -> None:
            effort.iterations += 1
            effort.tell(self.best[0])

        options: dict[str, Any] = {"ftol": self.tolerance**2 / 100, "gtol": self.tolerance, "maxcor": 30}
        options["maxiter"] = min(STINT, effort.left)
        if not sloped:
            options = {"initial_simplex": np.eye(k + 1, k, -1), "xatol": 0.01, "fatol": 1e-4, "adaptive": k > 2}
            options["maxiter"] = min(STINT * k, -(-effort.left // 2))
        box = np.clip(point + np.outer([-1, 1], np.where(self.logarithmic, REACH, np.inf)), *self.box)
        lower, upper = limits = (box - point) / unit
        found = minimize(loss, np.zeros(k), method=method, jac=sloped, bounds=limits.T, options=options, callback=count)
        best = np.select([found.x <= lower, found.x >= upper], list(box), point + unit * found.x)
        # SciPy also stops at the edge of the reach, and when its line search fails.
        level = not sloped or np.abs(found.jac[~(self.box == best).any(axis=0)]).max(initial=0) < 10 * self.tolerance
        # After a vast gain, the units were those of a very different place.
        finished = (level and -found.fun < 1e4) or -found.fun < (1 if found.nit < options["maxiter"] else GAIN)
        return (best, -found.fun, finished) if found.fun < 0 else (point, 0.0, True)

    def _jump(self, point: Array) -> tuple[Array, float]:
        """Leave a plateau, as of a variance far too small to matter, or settle on a bound that is as good."""
        top, slopes = self.slopes(point, 4)
        spread, first = np.sqrt(np.mean(slopes[1:] ** 2, axis=0)), top
        for axis in np.flatnonzero(np.where(self.logarithmic, spread < 3, spread == 0)).tolist():
            if self.logarithmic[axis]:
                if max(self.height(self._moved(point, axis, point[axis] + sign)) for sign in (1, -1)) < top - 1:
                    continue
                places = SWEEP
            else:
                places = (point[axis] or 1.0) * np.exp(np.append(SWEEP, SWEEP / 9))
            trials = [self._moved(point, axis, place) for place in np.unique(np.clip(places, *self.box[:, axis]))]
            heights = np.array([self.height(trial) for trial in trials])
            if heights.max() > top + GAIN:
                point, top = trials[heights.argmax()], heights.max()
            if (np.abs(heights - top) > LEVEL).any():
                edges = [self._moved(point, axis, edge) for edge in self.box[:, axis] if np.isfinite(edge)]
                point = next((edge for edge in edges if self.height(edge) > top - LEVEL), point)
        return point, top - first

    def _try_again(self, point: Array) -> Peak:
        """Judge a point with too many coordinates to measure around, by whether a fresh search gains anything."""
        if not self.effort.left:
            return self.unjudged(point)
        point, gain, finished = self._stint(point, METHODS[0])
        return self.unjudged(point, converged=finished and gain < GAIN)

    def _fall(self, point: Array, step: Array, top: float) -> float:
        """Return how far the surface lies below its height at a point, on average over a step to either side."""
        return top - (self.height(point + step) + self.height(point - step)) / 2

    def _width(self, point: Array, axis: int, top: float, unit: float) -> tuple[float, bool]:
        """Find a step of about STEP standard errors along one axis, within reach. At a cliff there is none."""
        step, wanted, most = STEP * unit, STEP**2 / 2, 1.0 if self.logarithmic[axis] else max(unit, abs(point[axis]))
        for _ in range(12):
            change = abs(self._fall(point, step * (np.arange(len(point)) == axis), top))
            if wanted / 3 < change < wanted * 3 or (change < wanted and step >= most):
                return step, True
            step = min(step * np.clip(np.sqrt(wanted / max(change, 1e-300)), 0.003, 10), most)
        return step, False

    def _inspect(self, point: Array) -> Peak:
        """Measure the surface around a point, and take one Newton step from it if that gains."""
        k, peak = len(point), self.unjudged(point)
        top, slopes = self.slopes(point, 6 + 3 * k // 2)
        room, units = np.abs(self.box - point).min(axis=0), self._units(point, slopes[1:])
        widths, smooth = np.transpose([self._width(point, axis, top, units[axis]) for axis in range(k)])
        inward = [point + sign * step for step in np.diag(widths)[peak.at_bound] for sign in (1, -1)]
        # A bound holds if a step away from it gains nothing.
        held = all(self.height(trial) < top + GAIN / 10 for trial in inward)
        free = np.flatnonzero(~peak.at_bound)
        steps = np.diag(np.minimum(widths, room))[free]

        # Unknowns can be told apart only if the rows' scores are linearly independent.
        scores = steps @ slopes[1:].T / np.sqrt(len(slopes) - 1)
        if not (len(free) and smooth[free].all() and np.isfinite(scores).all()):
            return peak._replace(converged=held and not len(free))
        sizes = np.linalg.norm(scores, axis=1)
        scores /= np.where(sizes > LEVEL / 100, sizes, np.inf)[:, None]
        strengths, directions = np.linalg.eigh(scores @ scores.T)
        for j in np.flatnonzero(strengths < DEPENDENT):  # Scores also vanish where a row is fitted exactly.
            strengths[j] += self._fall(point, directions[:, j] @ steps / 2, top) > STEP**2 / 40
        ridge = strengths < DEPENDENT
        peak.unidentified[free] = np.linalg.norm(directions[:, ridge], axis=1) > 0.01

        # The curvature is measured across the ridges only, along axes on which it is about equal.
        axes = directions[:, ~ridge].T @ steps / np.sqrt(np.maximum(strengths[~ridge, None], 0.01))
        axes /= np.maximum(2 * np.abs(axes[:, free] / room[free]).max(axis=1, keepdims=True), 1)  # Stay in the box.
        measured = self._around(peak, axes, top, slopes[0])
        if not measured.converged:
            # In a narrow valley that bends, a tenth of a standard error is too far. But a rough surface also looks
            # smooth from close by, so no point that was seen may be higher.
            close = self._around(peak, axes / 50, top, slopes[0])
            measured = close if close.converged and self.best[0] < top + 2 * GAIN else measured
        return measured._replace(converged=held and measured.converged)

    def _around(self, peak: Peak, axes: Array, top: float, gradient: Array) -> Peak:
        """Fit a parabola to the surface, from steps along the rows of `axes`."""
        rise, curvature = self._differences(point := peak.point, axes)
        if not np.isfinite(curvature).all() or (np.linalg.eigvalsh(curvature) <= 0).any():
            return peak
        inverse = np.linalg.inv(curvature)
        newton = np.clip(point + axes @ gradient @ inverse @ axes, *self.box)
        # One standard error to either side, a parabola has fallen by a half.
        reaches = [axis / np.sqrt(bend) for axis, bend in zip(axes, curvature.diagonal(), strict=True)]
        return peak._replace(
            point=newton if self.height(newton) > top else point,
            converged=bool(rise @ inverse @ rise / 2 < GAIN),  # The heights decide, since a gradient sees no jump.
            covariance=axes.T @ inverse @ axes,
            quadratic=all(0.25 < self._fall(point, reach, top) < 1 for reach in reaches),
        )

    @np.errstate(invalid="ignore")
    def _differences(self, point: Array, axes: Array) -> tuple[Array, Array]:
        """Return the rise along each row of `axes` and minus the Hessian, from heights and gradients to each side."""
        rise, curvature = np.zeros(len(axes)), np.zeros((len(axes), len(axes)))
        for k, axis in enumerate(axes):
            (ahead, (forth,)), (behind, (back,)) = self.slopes(point + axis), self.slopes(point - axis)
            rise[k], curvature[k] = (ahead - behind) / 2, axes @ (back - forth) / 2
        return rise, (curvature + curvature.T) / 2
