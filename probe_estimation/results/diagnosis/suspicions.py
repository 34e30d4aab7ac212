"""What may be wrong with an output or a state: each test, the least that matters, and the words for it."""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtri

from probe_estimation.core.control import Array
from probe_estimation.results.diagnosis import statistics
from probe_estimation.results.diagnosis.columns import Columns
from probe_estimation.results.diagnosis.innovations import Innovations
from probe_estimation.results.diagnosis.statistics import Evidence

# A long log shows every flaw, however slight. These are the least that are worth a sentence.
LEAST_RATIO, LEAST_CORRELATION, LEAST_COVERAGE, LEAST_GATED = 1.1, 0.1, 0.88, 0.1
LEAST_HEAVY_RATIO = 1.5  # Under heavy tails, the size of a log depends on outliers that it may happen to lack.
FAR_TOO_LARGE = 5  # Innovations of five times their expected size seldom come from the noise levels alone.
# Up to the first misfit, each output's size is as good as exact. Past the second, only their joint size is known.
STEADY, UNSTEADY = 0.1, 0.5
BAND = ndtri(0.975)


class Suspicion(NamedTuple):
    """One test: the chance of its outcome under a right model, whether that is enough to matter, and its words."""

    kind: str
    chance: float
    matters: bool
    words: str


def of_output(
    name: str, k: int, innovations: Innovations, drivers: Columns, gaussian: bool
) -> tuple[dict[str, float], Array, list[Suspicion]]:
    """Return an output's measures, its autocorrelations, and its tests with the gravest kinds first."""
    series = innovations.values[..., k]
    used, subject = np.isfinite(series), f"The innovations of {name!r}"
    gating = _gating(name, used.sum(), innovations.rejected[..., k].sum(), innovations.gate)
    if not used.any():
        return {"readings": 0}, np.zeros(0), gating
    tame = statistics.tamed(series)
    repeats, own = statistics.copies(tame), used & (innovations.misfit <= UNSTEADY)
    least = LEAST_RATIO * (1 + max(innovations.misfit[own].max(initial=0) - STEADY, 0))
    measures, spread = _spread(subject, series[own] ** 2, np.ones(own.sum(), int), repeats, gaussian, least)
    correlations, colour = statistics.autocorrelation(tame, repeats)
    # Coloured innovations repeat each other, and would else seem to prove a bias.
    bias = statistics.bias(tame, repeats * max(1 + 2 * correlations.sum(), 1.0))
    links = {driver: statistics.correlation(tame, values, repeats, correlations) for driver, values in drivers.items()}
    closest = max((link.figure for link, _ in links.values() if not np.isnan(link.figure)), key=abs, default=np.nan)
    measures |= {"readings": used.sum(), "bias": bias.figure, "autocorrelation": colour.figure}
    found = [*gating, *spread[:1], _colour(subject, colour, correlations)]
    found += [*(_link(subject, driver, *link) for driver, link in links.items()), _bias(subject, bias), *spread[1:]]
    return measures | {"input_correlation": closest}, correlations, found


def of_shared_rows(innovations: Innovations, outputs: list[str], gaussian: bool) -> list[Suspicion]:
    """Test the size and the tails in the rows of which only the NIS is exact."""
    if not len(values := innovations.values[innovations.misfit > STEADY]):
        return []
    names = [repr(outputs[k]) for k in np.flatnonzero(np.isfinite(values).any(axis=0))]
    subject = f"The innovations of {', '.join(names[:6])}{' and others' * (len(names) > 6)}, taken together,"
    squares, degrees = np.nansum(values**2, axis=1), np.isfinite(values).sum(axis=1)
    repeats = statistics.copies(statistics.tamed(innovations.values.reshape(len(innovations.values), -1)))
    return [
        each._replace(words=f"{each.words} To learn which output, add 'innovation_covariance' to the run's keep.")
        for each in _spread(subject, squares, degrees, repeats, gaussian)[1]
    ]


def of_state(name: str, error: Array, reach: Array) -> tuple[dict[str, float], list[Suspicion]]:
    """Score a state's errors, of shape (run, step), and test its band, which has the half-width `reach`."""
    if not (known := np.isfinite(error + reach)).any():
        return {"coverage": np.nan}, []
    coverage = np.mean(np.abs(error[known]) <= reach[known])
    # The floor keeps the ratio finite for a state that the filter takes to be exact.
    excess = statistics.excess(BAND * error / np.maximum(reach, 1e-12 * np.abs(error) + np.finfo(float).tiny))
    words = (
        f"The reference of {name!r} lies inside the 95% band only {coverage:.0%} of the time, and the errors are "
        f"{excess.figure:.2g} times as large as claimed. Make the doubtful parameters pe.Uncertain, and find their "
        "sizes with pe.fit(..., reference=...)."
    )
    scores = {"rmse": np.sqrt(np.mean(error[known] ** 2)), "coverage": coverage, "half_width": reach[known].mean()}
    return scores, [Suspicion("coverage", excess.chance, coverage < LEAST_COVERAGE, words)]


def _spread(
    subject: str, squares: Array, degrees: Array, repeats: float, gaussian: bool, least: float = LEAST_RATIO
) -> tuple[dict[str, float], list[Suspicion]]:
    """Test the size of chi-square values, which matters if it is off by the factor `least`, and their tails."""
    if not len(squares):
        return {}, []
    size, tails = statistics.size(squares, degrees, repeats), statistics.tails(squares, degrees, repeats)
    least = least if gaussian else max(least, LEAST_HEAVY_RATIO)
    if size.figure > FAR_TOO_LARGE:
        cure = "Check the units and signs of the data first, and then raise the noises."
    elif size.figure > 1:
        cure = "The band is too narrow: raise the measurement noise or the process noise, or find them with pe.fit."
    else:
        cure = "The filter trusts the readings too little: lower the noises, or find them with pe.fit."
    # If outliers alone account for the size, a larger noise is the wrong cure.
    by_outliers = gaussian and tails.chance < 1e-5 and statistics.typical_size(squares, degrees) < LEAST_RATIO**2
    matters = size.figure < 1 / least or (size.figure > least and not by_outliers)
    of_size = f"{subject} are {size.figure:.3g} times their expected size. {cure}"
    of_tails = (
        f"{subject} have heavy tails: {100 * tails.figure:.2g}% of them are outliers, against "
        f"{100 * statistics.FAR:.2g}% of Gaussian ones. Give the noise as pe.noise.StudentT or "
        "pe.noise.GaussianMixture, or reject outliers with gate=0.999."
    )
    found = [Suspicion("size", size.chance, matters, of_size), Suspicion("tails", tails.chance, gaussian, of_tails)]
    return {"size": size.figure, "outliers": tails.figure}, found


def _colour(subject: str, colour: Evidence, correlations: Array) -> Suspicion:
    lag = np.abs(correlations).argmax() + 1 if len(correlations) else 1
    earlier = "the one before" if lag == 1 else f"the one {lag} readings before"
    cure = (
        "An error that lasts does not average out, so the band is too narrow. Model it with a parameter that drifts, "
        "such as an offset of pe.Uncertain(0, std=..., time_constant=...), or raise the process noise."
        if colour.figure > 0
        else "The filter may be following noise: lower the process noise, or raise the measurement noise. Also look "
        "for an oscillation that the model lacks."
    )
    words = f"{subject} are coloured, not white: each has a correlation of {colour.figure:.2f} with {earlier}. {cure}"
    return Suspicion("colour", colour.chance, abs(colour.figure) > LEAST_CORRELATION, words)


def _link(subject: str, driver: str, link: Evidence, lag: int) -> Suspicion:
    earlier = "" if lag == 0 else " of the row before" if lag == 1 else f" of {lag} rows before"
    words = (
        f"{subject} have a correlation of {link.figure:.2f} with the input {driver!r}{earlier}. The model has that "
        "input's effect wrong: fit the parameter that scales it, or make that pe.Uncertain, and check for a delay."
    )
    return Suspicion("input", link.chance, abs(link.figure) > LEAST_CORRELATION, words)


def _bias(subject: str, bias: Evidence) -> Suspicion:
    words = (
        f"{subject} are biased: on average the readings lie {'above' if bias.figure > 0 else 'below'} their "
        f"predictions, by {abs(bias.figure):.0%} of the innovations' size. Look for a wrong constant, and fit it or "
        "make it pe.Uncertain."
    )
    return Suspicion("bias", bias.chance, abs(bias.figure) > LEAST_CORRELATION, words)


def _gating(name: str, used: int, rejected: int, gate: float) -> list[Suspicion]:
    if not rejected:
        return []
    share = rejected / (used + rejected)
    words = (
        f"The gate rejected {share:.0%} of the readings of {name!r}, so the filter may have lost track. Raise the "
        "process noise or widen the prior, and if the readings are that bad, model them with pe.noise."
    )
    return [Suspicion("gate", bdtrc(rejected - 1, used + rejected, 1 - gate), share > 1 - gate + LEAST_GATED, words)]
