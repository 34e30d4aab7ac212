"""The points at which a trace is compared with the plain function."""

import functools
from collections.abc import Sequence

import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array
from probe_estimation.model.equation import Context
from probe_estimation.model.source import Source

SAMPLE_POINTS = 4


def typical_scale(source: Source, prior: Belief, context: Context) -> Array:
    """Guess how far each component of a point may move: by its standard deviation, unless that is 0 or vague."""
    spread, size = np.linalg.norm(prior.factor, axis=1), np.maximum(np.abs(prior.mean), 1.0)
    if source.inner_noise:
        with np.errstate(all="ignore"):
            noise = source.noise_factor(*_anchored(source, prior.mean, context))
        spread, size = np.append(spread, np.linalg.norm(noise, axis=1)), np.append(size, np.ones(len(noise)))
    return np.where(spread > 0, np.minimum(spread, size), 1.0)


def likely_points(
    source: Source, prior: Belief, contexts: Sequence[Context], scale: Array
) -> list[tuple[Array, Context]]:
    """Return the prior's mean and a few draws from it, each with one of the rows."""
    n, samples = len(prior.mean), []
    for k, draws in enumerate(_standard_draws(source.size)):
        offset, context = prior.factor @ draws[:n], contexts[k % len(contexts)]
        state = source.states.plus(prior.mean, offset) if source.states.curved else prior.mean + offset
        try:
            with np.errstate(all="ignore"):
                x, context = source.localized(state, context)
        except Exception:  # The state may lie outside the model's domain.
            x, context = _anchored(source, state, context)
        # The nudge moves what the prior leaves at a special value: a known state, a rotation's step, the noise.
        samples.append((x + 1e-3 * draws * scale, context))
    return samples


def _anchored(source: Source, state: Array, context: Context) -> tuple[Array, Context]:
    return source.equation(None).anchored(state, context)  # type: ignore[arg-type]


@functools.lru_cache(maxsize=32)
def _standard_draws(n: int) -> Array:
    return np.vstack([np.zeros(n), np.random.default_rng(0).standard_normal((SAMPLE_POINTS - 1, n))])
