"""The tests of a diagnosis. Each measures something, and gives the chance that a right model would show as much.

Series have the shape (run, row), with NaN where there is no value, and the runs are pooled. The sums of products are
divided by their own spread, so that the chances hold even where a series is only roughly standardised.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, chdtr, chdtrc, chdtri, ndtr

from probe_estimation.core.control import Array

LAGS = 20
INPUT_LAGS = 5  # An input may take a few rows to reach an output.
FAR, VERY_FAR = 2 * ndtr(-3.5), 2 * ndtr(-6.0)  # the chances of a reading so many standard deviations out


class Evidence(NamedTuple):
    """What a test measured, and the chance of so large a figure if the model is right."""

    figure: float
    chance: float = 1.0


def copies(series: Array) -> float:
    """Estimate how many times over a batch holds the same evidence, as when one log is run from several priors."""
    values = np.nan_to_num(series)
    return max(float(_ratio((values.sum(axis=0) ** 2).sum(), (values**2).sum())), 1.0)


def size(squares: Array, degrees: Array, repeats: float) -> Evidence:
    """Return the root mean square of chi-square values for each degree of freedom, which should be 1."""
    mean = squares.sum() / degrees.sum()
    # Heavy tails make the mean less certain, which is as if there were fewer degrees of freedom.
    spread = _ratio(((squares - mean * degrees) ** 2).sum(), 2 * mean**2 * degrees.sum())
    freedom = degrees.sum() / max(spread, 1.0) / repeats
    return Evidence(np.sqrt(mean), 2 * min(chdtr(freedom, freedom * mean), chdtrc(freedom, freedom * mean)))


def typical_size(squares: Array, degrees: Array) -> float:
    """Return the same size from the median, which outliers do not move."""
    return np.sqrt(np.median(squares / chdtri(np.arange(1, degrees.max() + 1), 0.5)[degrees - 1]))


def tails(squares: Array, degrees: Array, repeats: float) -> Evidence:
    """Return the share of chi-square values that are far out, even after allowing for a wrong size."""
    chances = chdtrc(degrees, squares / max(typical_size(squares, degrees), 1.0) ** 2)
    share, count = np.mean(chances < FAR), round(len(squares) / repeats)
    of_many = bdtrc(int(share * count) - 1, count, FAR) if share > 10 * FAR and share * count >= 1 else 1.0
    of_worst = len(squares) * chances.min() if chances.min() < VERY_FAR else 1.0
    return Evidence(share, 2 * min(of_many, of_worst))


def tamed(series: Array) -> Array:
    """Clip the outliers of a series, which would else hide every correlation."""
    limit = 5 * np.nanmedian(np.abs(series))
    return np.clip(series, -limit, limit) if limit else series


def autocorrelation(series: Array, repeats: float) -> tuple[Array, Evidence]:
    """Return the correlation of each reading with the next few, and the largest of those, by a portmanteau test."""
    # Gaps are closed, since it is to the next reading that a filter carries an error, however late that comes.
    packed = np.take_along_axis(series, np.argsort(np.isnan(series), axis=1, kind="stable"), axis=1)
    counts = np.isfinite(series).sum(axis=1)
    values = np.nan_to_num(packed - np.nanmean(series))[:, : counts.max()]
    if not (lags := range(1, min(LAGS, counts.sum() // 5, counts.max() - 1) + 1)):
        return np.zeros(0), Evidence(np.nan)
    products = (values[:, lag:] * values[:, :-lag] for lag in lags)
    sums, spreads = np.array([(each.sum(), (each**2).sum()) for each in products]).T
    correlations, scores = _ratio(sums, (values**2).sum()), _ratio(sums**2, spreads * repeats)
    chance = 2 * min(chdtrc(len(scores), scores.sum()), chdtrc(1, scores[0]))
    return correlations, Evidence(correlations[np.abs(correlations).argmax()], chance)


def bias(series: Array, repeats: float) -> Evidence:
    """Return the mean of a series, as a share of its root mean square."""
    values = series[np.isfinite(series)]
    score = _ratio(values.sum(), np.sqrt((values**2).sum()))
    return Evidence(score / np.sqrt(len(values)), chdtrc(1, score**2 / repeats))


def correlation(series: Array, driver: Array, repeats: float, colour: Array) -> tuple[Evidence, int]:
    """Return the largest correlation of a series with another, and by how many rows that one comes earlier.

    `colour` is the first one's autocorrelation. Two slow series agree by chance more often, by Bartlett's factor.
    """
    found: list[tuple[Evidence, int]] = []
    for lag in range(min(INPUT_LAGS, series.shape[1])):
        later, earlier = series[:, lag:], driver[:, : driver.shape[1] - lag]
        both = np.isfinite(later + earlier)
        if both.any() and np.ptp(earlier[both]):
            later, earlier = (each[both] - each[both].mean() for each in (later, earlier))
            products = later * earlier
            figure = _ratio(products.sum(), np.sqrt((later @ later) * (earlier @ earlier)))
            if not found:
                own = _ratio(_lagged_sums(earlier[None])[1 : len(colour) + 1], earlier @ earlier)
                repeats *= max(1 + 2 * own @ colour[: len(own)], 1.0)
            score = _ratio(products.sum() ** 2, products @ products * repeats)
            found.append((Evidence(float(figure), INPUT_LAGS * chdtrc(1, score)), lag))
    return max(found, key=lambda each: abs(each[0].figure), default=(Evidence(np.nan), 0))


def excess(errors: Array) -> Evidence:
    """Return the root mean square of errors in units of their standard deviation, if that is above 1.

    A filter's errors last, so a long log may hold only a few independent ones. Their number is Satterthwaite's: the
    rows, divided by the sum of the squared autocorrelations. An error that stays all through a log counts once.
    """
    known, values = np.isfinite(errors), np.nan_to_num(errors)
    mean = (values**2).sum() / known.sum()
    sums, pairs = (_lagged_sums(each) for each in (values, known.astype(float)))
    shared = _ratio(sums**2, pairs.round() * mean**2)
    freedom = max(_ratio(known.sum() ** 2, 2 * shared.sum() - shared[0]) / copies(errors), 1.0)
    return Evidence(np.sqrt(mean), chdtrc(freedom, freedom * mean))


def _lagged_sums(values: Array) -> Array:
    """Sum the products of values that are 0, 1, 2 ... rows apart."""
    rows = values.shape[1]
    return np.fft.irfft((np.abs(np.fft.rfft(values, 2 * rows)) ** 2).sum(axis=0), 2 * rows)[:rows]


def _ratio(top: Array | float, bottom: Array | float) -> Array:
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=np.greater(bottom, 0))[()]
