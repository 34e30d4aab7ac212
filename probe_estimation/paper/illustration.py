"""One EKF update of one state, in which the slope at the prediction points the wrong way.

The paper does not give the function of its own illustration, so this one is ours.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from probe_estimation.core.control import Array
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.model.model import Model
from probe_estimation.paper.style import COLORS
from probe_estimation.running.pipeline import Pipeline
from probe_estimation.stages.geometry import Simplex

MEASURED, NOISE_STD = 1.0, 0.4  # The prediction is N(0, 1).
GRID = np.linspace(-2.2, 2.2, 4401)


def h(x: Array | float) -> Array:
    """Return the measurement: a trend with a ripple."""
    return x - 0.33 * np.sin(4.6 * x)


class Estimates(NamedTuple):
    """The updated state by the center gain and by the probe-mean gain, and the exact posterior on `GRID`."""

    center: float
    probe: float
    posterior: Array


def estimates() -> Estimates:
    """Update with both gains."""
    model = Model(transition=lambda x: x, measurement=h, process_noise=0.0, measurement_noise=NOISE_STD**2)
    center, probe = (
        Pipeline("ekf", gain).run(model, [MEASURED], Gaussian([0.0], 1.0))["estimate"].values[-1, 0]
        for gain in ("center", "probe")
    )
    density = np.exp(-0.5 * GRID**2 - 0.5 * ((MEASURED - h(GRID)) / NOISE_STD) ** 2)
    return Estimates(center, probe, density / np.trapezoid(density, GRID))


def figure() -> Figure:
    """Draw the linearisations above, and where they lead below."""
    found, drawing = estimates(), Figure((7, 5.5), layout="constrained")
    above, below = drawing.subplots(2, sharex=True, height_ratios=(3, 2))
    above.plot(GRID, h(GRID), color="black", label="$h(x)$")
    above.axhline(MEASURED, color="0.5", linestyle=":", label="measurement")
    for label, points, color in (
        ("tangent at the prediction", [0.0], COLORS["F0"]),
        (r"tangents at the probes $\hat x^- \pm \sqrt{P}$", Simplex().points(1)[:, 0], COLORS["F4"]),
    ):
        for index, point in enumerate(points):
            slope, reach = np.interp(point, GRID, np.gradient(h(GRID), GRID)), np.array([-0.55, 0, 0.55])
            style = {"marker": "o", "markevery": [1], "color": color, "linewidth": 2}
            above.plot(point + reach, h(point) + slope * reach, label=None if index else label, **style)
    below.plot(GRID, np.exp(-0.5 * GRID**2) / np.sqrt(2 * np.pi), color="0.5", label="prediction")
    below.fill_between(GRID, found.posterior, color="0.85", label="exact posterior")
    below.axvline(GRID[found.posterior.argmax()], color="black", linestyle="--", label="MAP estimate")
    below.axvline(found.center, color=COLORS["F0"], linewidth=2, label="center update")
    below.axvline(found.probe, color=COLORS["F4"], linewidth=2, label="probe update", zorder=1.5)
    above.set(ylabel="measurement")
    below.set(xlabel="state $x$", ylabel="density", xlim=GRID[[0, -1]], ylim=(0, None))
    above.legend(fontsize="small", loc="lower right")
    below.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.42, 1))
    return drawing
