"""Special functions in plain arithmetic, so that they trace."""

import math
from typing import Any

import numpy as np

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def log_gamma(x: Any) -> Any:
    """Return log Γ(x) for x > 0, to about 1e-13: Stirling's series at x + 8, brought down by Γ(x + 1) = x Γ(x)."""
    far = x + 8.0
    r = 1 / (far * far)
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r * (1 / 1188 - r * 691 / 360360))))) / far
    descent = math.prod((x + k) / far for k in range(8))
    return (x - 0.5) * np.log(far) - far + LOG_ROOT_TWO_PI + series - np.log(descent)
