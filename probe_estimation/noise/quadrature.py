"""The moments of a Gaussian prediction times any likelihood, by the trapezoidal rule.

The product may have one peak at the prediction, as wide as its standard deviation s, and one at the reading, as wide
as the noise. The two widths, and the distance between the peaks, may differ by any factor. So the nodes are evenly
spaced in

    t = asinh((y - prediction) / s) + asinh((y - reading) / width),

which is fine at both peaks and ever coarser away from them. If the mass turns out to lie in a small part of the range,
as it does between the two when the noise has thin tails, the nodes are placed again within that part.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.control import iterate, padded, stacked
from probe_estimation.core.linalg import negligible
from probe_estimation.core.special import LOG_ROOT_TWO_PI
from probe_estimation.noise.distribution import Tilt

GRID = np.linspace(0.0, 1.0, 40)
REACH = 8.0  # The first range goes this many s beyond the prediction and the reading.
FAINT = 25.0  # A node has no mass to speak of if its log-weight is so far below the greatest.
FILLED = 0.6  # The nodes are well placed if the mass fills this share of their range.
MAX_PASSES = 6


class _Pass(NamedTuple):
    """The range of t for the next pass, and what the last one found, in units of s."""

    low: Any
    high: Any
    log_mass: Any = 0.0
    mean: Any = 0.0
    variance: Any = 0.0


def integrated(log_likelihood: Callable[[Any], Any], error: Any, variance: Any, width: Any) -> Tilt:
    """Condition a prediction on a reading that lies `error` above it. The function takes an error."""
    # The reading would change a narrower prediction by less than the rounding of these sums. Such a prediction gets
    # the pull and the curvature of this wider one, from which its own hardly differ.
    widened = np.maximum(variance, negligible() ** 0.4 * width * width)
    s = np.sqrt(widened)
    # The formulas are for a reading above the prediction, and are mirrored for one below.
    side = np.where(error < 0, -s, s)
    distance, ratio = error / side, np.maximum(width / s, negligible())

    def integrate(last: _Pass) -> tuple[_Pass, Any]:
        span = last.high - last.low
        t, spacing = last.low + span * GRID, span * GRID[1]

        def node(share: Any) -> tuple[Any, Any, Any]:
            step, length = _node(last.low + span * share, distance, ratio)
            log = log_likelihood(error - side * step) - step * step / 2
            return step, length, np.where(np.isnan(log), -np.inf, log)  # A density is zero outside its domain.

        # As a padded stack the nodes stay a loop, which compiles far sooner than a copy of the code for each.
        steps, lengths, logs = stacked(node, padded(GRID, len(GRID)))
        top = logs.max()
        weights = np.exp(logs - top) * lengths
        mass = weights.sum()
        mean = weights @ steps / mass
        spread = weights @ np.square(steps - mean) / mass

        heavy = weights > np.exp(-FAINT) * weights.max()
        low = np.where(heavy[0], last.low - span / 4, np.where(heavy, t, last.high).min() - spacing)
        high = np.where(heavy[-1], last.high + span / 4, np.where(heavy, t, last.low).max() + spacing)
        placed = np.logical_and(high - low > FILLED * span, np.logical_not(np.logical_or(heavy[0], heavy[-1])))
        return _Pass(low, high, top + np.log(mass * spacing), mean, spread), placed

    low = -np.arcsinh(REACH) - np.arcsinh((REACH + distance) / ratio)
    high = np.arcsinh(REACH + distance) + np.arcsinh(REACH / ratio)
    found = iterate(integrate, _Pass(low, high), limit=MAX_PASSES)
    curvature = (1 - found.variance) / widened
    shrink = np.where(variance < widened, 1 - variance * curvature, found.variance)
    return Tilt(found.log_mass - LOG_ROOT_TWO_PI, found.mean / side, curvature, shrink)


def _node(t: Any, distance: Any, ratio: Any) -> tuple[Any, Any]:
    """Solve t = asinh(step) + asinh((step - distance) / ratio) for the step. Also return its derivative by t."""
    # With a and b the exponentials of the two terms, a b = exp(t), and the equation is a quadratic in a.
    product = np.exp(t)
    leading = 1 + ratio / product
    a = (distance + np.sqrt(distance * distance + leading * (1 + ratio * product))) / leading
    b = product / a
    near_prediction, near_reading = (a + 1 / a) / 2, ratio * (b + 1 / b) / 2
    return (a - 1 / a) / 2, near_prediction * near_reading / (near_prediction + near_reading)
