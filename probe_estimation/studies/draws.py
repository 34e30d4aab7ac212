"""Random numbers. Each run's depend only on the seed, the setup and the run, never on how work is cut."""

import functools
from typing import Any, Literal

import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.checks import frozen
from probe_estimation.core.control import Array

Seed = int | Literal["paper"]
RUNS_PER_STREAM = 64
_SETUPS, _NOISE, DROPS = 0, 1, 2


def checked_seed(given: Any) -> Seed:
    """Check a user's seed."""
    return "paper" if given == "paper" else checks.count(given, "seed, unless it is 'paper',", minimum=0)


def setup_generator(seed: Seed, system: object) -> np.random.Generator:
    """Return the generator from which a system draws setup after setup."""
    if seed == "paper":
        return np.random.default_rng(getattr(system, "setup_seed", 0))
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_SETUPS,)))


def standard_normals(seed: Seed, setup: int, runs: range, count: int, purpose: int = _NOISE) -> Array:
    """Return `count` draws for each run, shape (count, run)."""
    if seed == "paper" and purpose == _NOISE:
        return _paper_normals(runs, count)
    seed = 0 if seed == "paper" else seed
    draws = np.empty((len(runs), count))
    for stream in range(runs.start // RUNS_PER_STREAM, -(-runs.stop // RUNS_PER_STREAM)):
        generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, setup, stream)))
        first = stream * RUNS_PER_STREAM - runs.start
        for _ in range(first, 0):  # Earlier runs are drawn and dropped one by one, since a run may be very long.
            generator.standard_normal(count)
        generator.standard_normal(out=draws[max(first, 0) : first + RUNS_PER_STREAM])
    return draws.T


@functools.lru_cache(maxsize=8)
def _paper_normals(runs: range, count: int) -> Array:
    """Draw as the paper does: run r has the generator 1000 + r, in every setup."""
    return frozen(np.column_stack([np.random.default_rng(1000 + run).standard_normal(count) for run in runs]))
