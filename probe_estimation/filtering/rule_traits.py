"""What can be learnt about any moment rule by trying it on a made-up function."""

import contextlib
import copy
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.moments import MomentRule, apply_rule

TRIALS = 16


class Traits(NamedTuple):
    """How much a rule enlarges the errors in a function's values, and how many standard deviations out it looks."""

    amplification: float = 1.0
    reach: float = 0.0


class _WhiteNoise:
    """A function whose values are all error, of unit size. It notes how far along any axis it is evaluated."""

    def __init__(self) -> None:
        self._generator, self.reach = np.random.default_rng(0), 0.0

    def __call__(self, x: Array) -> Array:
        return self.at(np.asarray(x)[None])[0]

    def at(self, points: Array) -> Array:
        self.reach = max(self.reach, float(np.abs(points).max()))
        return self._generator.standard_normal((len(points), TRIALS))

    def jacobian(self, x: Array) -> Array:
        return np.zeros((TRIALS, len(x)))

    def hessian(self, x: Array) -> Array:
        return np.zeros((TRIALS, len(x), len(x)))

    def third_derivative(self, x: Array) -> Array:
        return np.zeros((TRIALS, len(x), len(x), len(x)))


def traits_of(rule: Any, n: int) -> Traits:
    """Measure a rule for n states. The trial is made on a copy, so a rule that counts or draws is left as it was."""
    # A rule that cannot be copied, or that serves only its own model, has done its work and must not fail here.
    with contextlib.suppress(Exception):
        return _measured(rule, n) if isinstance(rule, Hashable) else _measured.__wrapped__(rule, n)
    return Traits()


@functools.lru_cache(maxsize=64)
def _measured(rule: MomentRule, n: int) -> Traits:
    function = _WhiteNoise()
    moments = apply_rule(copy.deepcopy(rule), function, np.zeros(n), np.eye(n))
    return Traits(max(float(np.sqrt(np.mean(moments.mean**2))), 1.0), function.reach)
