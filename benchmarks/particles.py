"""The particle filter against the same methods in vectorised NumPy, and against `robust`. All runs are simulated."""

import estimators
import harness
import numpy as np

import probe_estimation as pe
from probe_estimation.systems.battery import OCV_AGED, OCV_NEW

PARTICLES = (1_000, 10_000, 100_000)


def runge_kutta(rate, x, dt, steps):
    h = dt / steps
    for _ in range(steps):
        a = rate(x)
        b = rate(x + h / 2 * a)
        c = rate(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))
    return x


def swing(x):
    return np.array([x[1], -9.81 * np.sin(x[0])])


def convection(x):
    return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


CURRENT = pe.systems.Battery().scenario().inputs
GROUND = pe.systems.Terrain().model().parameters


def discharge(x, k):
    current, decay = CURRENT[k - 1, 0], np.exp(-20 * 0.008)
    return np.array([x[0] + current * 20 / 3600 / x[2], decay * x[1] + (1 - decay) * 0.05 * current, x[2]])


def voltage(x, k):
    new, aged = np.polyval(OCV_NEW, x[0]), np.polyval(OCV_AGED, x[0])
    return 5 * (x[2] - 0.8) * new + 5 * (1 - x[2]) * aged + x[1] + 0.01 * CURRENT[k - 1, 1]


def elevation(x, k):
    return GROUND.amplitudes @ np.sin(GROUND.wave_vectors @ x + GROUND.phases[:, None])


def growth(x, k):
    return x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * k)


# Each system's transition and measurement for all particles at once, shape (state, particle), and its two variances.
VECTORISED = {
    "growth": (growth, lambda x, k: x[0] ** 2 / 20, [10.0], 1.0),
    "pendulum": (lambda x, k: runge_kutta(swing, x, 0.05, 1), lambda x, k: np.sin(x[0]), [1e-6, 1e-3], 0.01),
    "lorenz63": (lambda x, k: runge_kutta(convection, x, 0.25, 5), lambda x, k: x[0], [0.05] * 3, 2.0),
    "battery": (discharge, voltage, [3.6e-13, 3.6e-13, 0.0], 1e-6),
    "terrain": (lambda x, k: x + GROUND.velocity[:, None], elevation, [2.5e-7] * 2, 1.0),
}


def reweighted(weights, exponents):
    """Return the new weights, and their effective share of the particles."""
    weights = weights * np.exp(exponents - exponents.max())
    weights /= weights.sum()
    return weights, 1 / (weights @ weights) / len(weights)


def moments(x, weights):
    deviations = x - (mean := x @ weights)[:, None]
    return mean, (deviations * weights) @ deviations.T


def resampled(x, weights, rng, jitter):
    n, count = x.shape
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count)
    copies = x.take(chosen, axis=1, mode="clip")
    if jitter:
        (mean, covariance), h = moments(x, weights), (4 / (count * (n + 2))) ** (1 / (n + 4))
        shrink, kernel = np.sqrt(1 - h * h), h * np.linalg.cholesky(covariance)
        copies = shrink * copies + (1 - shrink) * mean[:, None] + kernel @ rng.standard_normal(x.shape)
    return copies, np.full(count, 1 / count)


def in_numpy(system, prior, z, count, tempered):
    """Return the means and covariances. It resamples, and seeks each share of a reading, as the library does."""
    f, h, process, noise = VECTORISED[system]
    rng, spread = np.random.default_rng(0), np.sqrt(process)[:, None]
    x = prior.mean[:, None] + prior.factor @ rng.standard_normal((len(spread), count))
    weights, found = np.full(count, 1 / count), []
    for k, reading in enumerate(z, start=1):
        x, left = f(x, k) + spread * rng.standard_normal(x.shape), 1.0
        while True:
            exponents = (reading - h(x, k)) ** 2 * (-0.5 * left / noise)
            after, effective = reweighted(weights, exponents)
            if not tempered or effective >= 0.4:
                break
            power = -64.0
            for half in 32 * 0.5 ** np.arange(9):
                power += half * (reweighted(weights, 2 ** (power + half) * exponents)[1] >= 0.4)
            x, weights = resampled(x, reweighted(weights, 2**power * exponents)[0], rng, jitter=True)
            left *= 1 - 2**power
        found.append(moments(x, after))
        x, weights = resampled(x, after, rng, tempered) if effective < 0.5 else (x, after)
    return [np.array(each) for each in zip(*found, strict=True)]


def compare(system, count, method):
    study = pe.Study(system, {"CKF": pe.Pipeline()}, runs=1)
    scenario, run = study.system.scenario(), study.run().squeeze(["pipeline", "setup", "run"])
    z, truth = run.measurement.values[1:, 0], run.truth.values[1:]
    prior = scenario.prior if isinstance(scenario.prior, pe.Gaussian) else pe.Gaussian(run.estimate[0], scenario.prior)
    options = {"inputs": scenario.inputs, "times": scenario.times, "start_time": scenario.start_time, "workers": 1}
    ours = pe.ParticleFilter(count, method=method)
    works = {
        "ours": lambda: estimators.quietly(ours.run, scenario.model, z, prior, **options).estimate.values[1:],
        "numpy": lambda: in_numpy(system, prior, z, count, method == "tempered")[0],
    }
    times = harness.best(works, budget=0.3, least=1)
    errors = [float(np.sqrt(np.mean((work() - truth) ** 2))) for work in works.values()]
    each, ratio = [1e9 * times[name] / (count * len(z)) for name in works], times["numpy"] / times["ours"]
    target = harness.at_least(ratio, 2) if count == 10_000 else ""
    harness.row(system, method, f"{count:,}", *each, ratio, target, *errors)


def particles():
    harness.heading(
        "Particle filter, one run: nanoseconds for each particle and step",
        *("System", "Method", "Particles", "This library", "NumPy", "Ratio", "Target", "RMSE", "NumPy's RMSE"),
    )
    for system in VECTORISED:
        for count in PARTICLES:
            compare(system, count, "bootstrap" if system in estimators.BENDING else "tempered")


def tempered():
    """Score both methods against `robust`, on the default setup of every system that can be simulated."""
    methods, targeted = ("bootstrap", "tempered"), ("battery", "terrain")
    harness.heading("RMS error over robust's (ANEES)", "System", "Runs", "Particles", "robust", *methods, "Targets")
    for system in filter(harness.wanted, dict.fromkeys((*targeted, *estimators.SIZES))):
        runs, count = (2, 2_000) if system in ("attitude", "inertial") else (200 if system in targeted else 40, 10_000)
        filters = {"robust": estimators.PIPELINES["robust"]} | {m: pe.ParticleFilter(count, method=m) for m in methods}
        result = estimators.quietly(pe.Study(system, filters, runs=runs).run, keep="scores", workers=1)
        summary = estimators.quietly(pe.summarize, result)
        ratios, anees = summary.rmse_rms.values.ravel() / summary.rmse_rms.values.flat[0], summary.anees.values.ravel()
        targets = f"{harness.at_most(ratios[-1], 1.1)}; {harness.at_most(anees[-1], 1.5)}" * (system in targeted)
        cells = (f"{ratio:.3g} ({each:.3g})" for ratio, each in zip(ratios, anees, strict=True))
        harness.row(system, runs, f"{count:,}", *cells, targets)
