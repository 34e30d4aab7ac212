"""Random numbers from arithmetic that is exact in doubles, so that every engine draws the same ones.

Many streams of L'Ecuyer's generator MRG32k3a advance side by side. Each joins two recurrences,

    x_k = (1403580 x_(k-2) - 810728 x_(k-3)) mod m1,    y_k = (527612 y_(k-1) - 1370589 y_(k-3)) mod m2,

into the uniform number ((x_k - y_k) mod m1) / (m1 + 1). The streams' state has shape (6, stream).
"""

import functools

import numpy as np

from probe_estimation.core.checks import frozen
from probe_estimation.core.control import Array, across, as_array

M1, M2 = 2.0**32 - 209, 2.0**32 - 22853


@functools.lru_cache(maxsize=4)
def seeded(seed: int, count: int) -> Array:
    """Start enough streams for draws of this length, each at a random place in the generator's period."""
    return frozen(np.random.default_rng(seed).integers(1, int(M2), (6, -(-count // 4))).astype(float))


def uniforms(streams: Array, rows: int) -> tuple[Array, Array]:
    """Return the advanced streams, and numbers strictly between 0 and 1, shape (rows, stream)."""
    return across(functools.partial(_uniforms, rows=rows), streams)


def mirrored_normals(streams: Array, rows: int, count: int) -> tuple[Array, Array]:
    """Return the advanced streams, and standard normal draws, shape (rows, count), whose halves have opposite signs."""
    streams, first, second = across(functools.partial(_box_muller, rows=rows), streams)
    return streams, np.concatenate([first, second, -first, -second], axis=1)[:, :count]


def stream_from(draws: Array) -> Array:
    """Start one stream from the later digits of some random numbers, which say nothing of their sizes."""
    seed = _modulo(np.floor(draws * 2.0**30).sum(), 2.0**20)
    return _modulo((seed + 1) * seeded(0, 1)[:, 0], M2)


def normals(stream: Array, count: int) -> tuple[Array, Array]:
    """Return one stream, advanced, and standard normal draws, shape (count,)."""
    stream, first, second = _box_muller(stream, -(-count // 2))
    return stream, as_array(np.concatenate([first, second]))[:count]


def _box_muller(stream: Array, rows: int) -> tuple[Array, Array, Array]:
    stream, drawn = _uniforms(stream, 2 * rows)
    radius, angle = np.sqrt(-2 * np.log(drawn[:rows])), 2 * np.pi * drawn[rows:]
    return stream, radius * np.cos(angle), radius * np.sin(angle)


def _uniforms(stream: Array, rows: int) -> tuple[Array, Array]:
    x, y, drawn = list(stream[:3]), list(stream[3:]), []
    for _ in range(rows):
        x.append(_modulo(1403580 * x[-2] - 810728 * x[-3], M1))
        y.append(_modulo(527612 * y[-1] - 1370589 * y[-3], M2))
        difference = x[-1] - y[-1]
        drawn.append(np.where(difference > 0, difference, difference + M1)[()] * (1 / (M1 + 1)))
    return as_array(x[-3:] + y[-3:]), as_array(drawn)


def _modulo(value: Array, modulus: float) -> Array:
    return value - modulus * np.floor(value / modulus)
