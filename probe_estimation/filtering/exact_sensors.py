"""Giving a sensor without noise the noise of its own rounding.

Once such a sensor has been used, the belief has no spread along it, and its slope is rounding error alone. A second
reading would divide by that, and seem to reveal the other states too.
"""

import numpy as np

from probe_estimation.core.angles import wrap
from probe_estimation.core.chart import Chart
from probe_estimation.core.control import Array, when
from probe_estimation.core.linalg import negligible, reciprocal, resolution

# Far from the origin, the floor is held to this share of the spread that it protects, if rounding allows.
FLOOR_SHARE = 1e-4


def with_rounding(chart: Chart, noise: Array, value: Array) -> Array:
    """Raise each pivot of the noise's factor to a floor: a small share of the numbers that its output is made of."""
    if not chart.equation.noise_may_vanish:
        return noise

    def raised(given: tuple[Array]) -> tuple[Array]:
        size, spread = _magnitudes(chart)
        floor = np.fmax(np.fmin(resolution() * size, FLOOR_SHARE * spread), 16 * negligible() * size)
        return (given[0] + np.diag(np.fmax(floor - given[0].diagonal(), 0.0)),)

    # This test only decides whether the floor is worth computing, so its units need not be right.
    return when(np.any(noise.diagonal() < resolution() * (1 + np.abs(value))), raised, (noise,))[0]


def _magnitudes(chart: Chart) -> tuple[Array, Array]:
    """Return the size of the numbers that each output is made of, and how far the states move it one at a time."""
    mean, spread, results = chart.prior.mean, np.abs(chart.prior.factor).max(axis=1), chart.equation.results
    points = np.vstack([mean, mean + np.diag(spread)])
    values = chart.values(np.hstack([points, np.zeros((len(points), chart.equation.inner_noise))]))
    changes = np.fmax(np.abs(wrap(values[1:] - values[0], results.angles)), 0.0)
    size = np.abs(values[0]) + (1 + np.abs(mean) * reciprocal(spread)) @ changes
    if results.curved:  # A curved output is a small step, but comes from numbers as large as its origin's.
        size = size + np.where(results.flat, 0.0, 1 + np.abs(chart.context.origin))
    return size, changes.sum(axis=0)
