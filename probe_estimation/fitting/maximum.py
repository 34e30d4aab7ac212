"""Finding the maximum of a log-likelihood inside a box, and judging what was found.

The optimiser's own verdict is not used. A point counts as a maximum only if the surface, measured
around it, curves down and has next to nothing left to gain.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from probe_estimation.core.control import Array

# The search stops when less log-likelihood than this is left to gain, which is a tenth of a standard error from the
# maximum.
GAIN = 0.005
STEP = 0.1  # The step of finite differences, in standard errors.
LEVEL = 1e-6  # A change of log-likelihood below this counts as none.
BLUR = 1e-7  # Far from the maximum, the log-likelihood is huge, and rounding may hide this share of it.
DEPENDENT = 1e-7  # An eigenvalue of the scores' correlation below this marks a ridge.
SWEEP = np.arange(-45.0, 46, 3)  # Places to try along an axis on which the surface is level.
METHODS = ("L-BFGS-B", "L-BFGS-B", "Nelder-Mead", "L-BFGS-B", "Nelder-Mead")


class Peak(NamedTuple):
    """Where a search ended, and the shape of the surface there."""

    point: Array
    covariance: Array  # NaN in the rows and columns of coordinates that have no standard error
    at_bound: Array
    unidentified: Array
    converged: bool
    quadratic: bool = True  # False if it was measured to be far from a parabola


@attrs.frozen(eq=False)
class Surface:
    """A log-likelihood that is a sum of `terms`, one for each row of a log, within a `box` of shape (2, k)."""

    terms: Callable[[Array], Array]
    box: Array

    def height(self, point: Array) -> float:
        """Return the log-likelihood, or minus infinity where there is none."""
        total = float(self.terms(np.clip(point, *self.box)).sum())
        return total if np.isfinite(total) else -np.inf

    def maximize(self, point: Array) -> Peak:
        """Climb from a point, starting afresh or changing method until the result passes inspection."""
        for method in METHODS:
            point = self._jump(self._climb(point, method))
            if (peak := self._inspect(point)).converged:
                break
        return peak

    def _moved(self, point: Array, axis: int, place: float) -> Array:
        return np.clip(np.where(np.arange(len(point)) == axis, place, point), *self.box)

    def _width(self, point: Array, axis: int, top: float, least: float = 0.0) -> tuple[float, bool]:
        """Find a step of about STEP standard errors along one axis, at most 1. At a cliff there is none.

        The step is made longer if the surface would bend by less than `least` over it.
        """
        step, wanted = 0.01, max(STEP**2 / 2, least)
        for _ in range(12):
            sides = [self.height(self._moved(point, axis, point[axis] + sign * step)) for sign in (1, -1)]
            change = abs(top - np.mean(sides))
            if wanted / 3 < change < wanted * 3 or (change < wanted and step >= 1):
                return step, True
            step = min(step * np.clip(np.sqrt(wanted / max(change, 1e-300)), 0.03, 10), 1.0)
        return step, False

    def _climb(self, point: Array, method: str) -> Array:
        """Run one of SciPy's methods, in units of about a standard error. Never end lower than the start."""
        from scipy.optimize import minimize

        top, k = self.height(point), len(point)
        unit = np.minimum([self._width(point, axis, top, BLUR * abs(top))[0] / STEP for axis in range(k)], 1.0)

        def loss(shift: Array) -> float:
            height = self.height(point + unit * shift)
            return top - height if height > -np.inf else 1e3 + abs(top)  # A line search needs a finite wall.

        options = {
            "L-BFGS-B": {"eps": 1e-5, "ftol": 1e-10, "gtol": 1e-4, "maxcor": 30, "maxfun": 200 * (k + 1)},
            "Nelder-Mead": {"initial_simplex": np.eye(k + 1, k, -1), "xatol": 0.01, "fatol": 1e-4, "adaptive": k > 2},
        }[method]
        lower, upper = (self.box - point) / unit
        found = minimize(loss, np.zeros(k), method=method, bounds=np.column_stack([lower, upper]), options=options)
        best = np.select([found.x <= lower, found.x >= upper], list(self.box), point + unit * found.x)
        return best if found.fun < 0 else point

    def _jump(self, point: Array) -> Array:
        """Leave a plateau, as of a variance far too small to matter, or settle on a bound that is as good."""
        for axis in range(len(point)):
            top = self.height(point)
            heights = np.array([self.height(self._moved(point, axis, point[axis] + sign)) for sign in (1, -1)])
            if heights.max() < top - 1:
                continue
            trials = [self._moved(point, axis, place) for place in np.unique(np.clip(SWEEP, *self.box[:, axis]))]
            heights = np.array([self.height(trial) for trial in trials])
            if heights.max() > top + GAIN:
                point = trials[heights.argmax()]
            elif (np.abs(heights - top) > LEVEL).any():
                edges = [self._moved(point, axis, edge) for edge in self.box[:, axis] if np.isfinite(edge)]
                point = next((edge for edge in edges if self.height(edge) > top - LEVEL), point)
        return point

    def _inspect(self, point: Array) -> Peak:
        """Measure the surface around a point, and take one Newton step from it if that gains."""
        top, k = self.height(point), len(point)
        room = np.abs(self.box - point).min(axis=0)
        at_bound, unidentified, covariance = room == 0, np.zeros(k, bool), np.full((k, k), np.nan)
        widths, smooth = np.transpose([self._width(point, axis, top) for axis in range(k)])
        inward = [point + sign * step for step in np.diag(widths)[at_bound] for sign in (1, -1)]
        # A bound holds if a step away from it gains nothing.
        held = all(self.height(trial) < top + GAIN / 10 for trial in inward)
        free = np.flatnonzero(~at_bound)
        steps = np.diag(np.minimum(widths, room))[free]

        # Unknowns can be told apart only if the rows' scores are linearly independent.
        small = steps / 30
        scores = np.array([self.terms(point + step) - self.terms(point - step) for step in small], ndmin=2)
        if not (len(free) and smooth[free].all() and np.isfinite(scores).all()):
            return Peak(point, covariance, at_bound, unidentified, converged=held and not len(free))
        sizes = np.linalg.norm(scores, axis=1)
        scores /= np.where(sizes > LEVEL / 1000, sizes, np.inf)[:, None]
        strengths, directions = np.linalg.eigh(scores @ scores.T)
        ridge = strengths < DEPENDENT
        unidentified[free] = np.linalg.norm(directions[:, ridge], axis=1) > 0.01

        # The curvature is measured across the ridges only, along axes on which it is about equal.
        axes = directions[:, ~ridge].T @ steps / np.sqrt(np.maximum(strengths[~ridge, None], 0.01))
        axes /= np.maximum(2 * np.abs(axes[:, free] / room[free]).max(axis=1, keepdims=True), 1)  # Stay in the box.
        with np.errstate(invalid="ignore"):
            slope, curvature = self._differences(point, axes, top)
        if not np.isfinite(curvature).all() or (np.linalg.eigvalsh(curvature) <= 0).any():
            return Peak(point, covariance, at_bound, unidentified, converged=False)
        inverse = np.linalg.inv(curvature)
        known = ~at_bound & ~unidentified
        covariance = np.where(np.outer(known, known), axes.T @ inverse @ axes, np.nan)
        converged = held and bool(slope @ inverse @ slope / 2 < GAIN)

        # One standard error to either side, a parabola has fallen by a half.
        reaches = [axis / np.sqrt(bend) for axis, bend in zip(axes, curvature.diagonal(), strict=True)]
        falls = [top - (self.height(point + reach) + self.height(point - reach)) / 2 for reach in reaches]
        newton = np.clip(point + slope @ inverse @ axes, *self.box)
        point = newton if self.height(newton) > top else point
        return Peak(point, covariance, at_bound, unidentified, converged, all(0.25 < fall < 1 for fall in falls))

    def _differences(self, point: Array, axes: Array, top: float) -> tuple[Array, Array]:
        """Return the gradient and minus the Hessian, by central differences along the rows of `axes`."""
        ahead, behind = (np.array([self.height(point + sign * axis) for axis in axes]) for sign in (1, -1))
        curvature = np.diag(2 * top - ahead - behind)
        for i, j in itertools.combinations(range(len(axes)), 2):
            both = 2 * top - self.height(point + axes[i] + axes[j]) - self.height(point - axes[i] - axes[j])
            curvature[i, j] = curvature[j, i] = (both - curvature[i, i] - curvature[j, j]) / 2
        return (ahead - behind) / 2, curvature
