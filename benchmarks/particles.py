"""The particle filter against a vectorised NumPy bootstrap filter."""

import harness
import numpy as np

import probe_estimation as pe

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


# Each system's transition and measurement for all particles at once, shape (state, particle), and its two variances.
VECTORISED = {
    "growth": (lambda x, k: x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * k), lambda x: x[0] ** 2 / 20, [10.0], 1.0),
    "pendulum": (lambda x, k: runge_kutta(swing, x, 0.05, 1), lambda x: np.sin(x[0]), [1e-6, 1e-3], 0.01),
    "lorenz63": (lambda x, k: runge_kutta(convection, x, 0.25, 5), lambda x: x[0], [0.05] * 3, 2.0),
}


def bootstrap(system, prior, z, count):
    """Return the means and covariances. It resamples systematically below half the particles, as the library does."""
    f, h, process, noise = VECTORISED[system]
    rng, spread = np.random.default_rng(0), np.sqrt(process)[:, None]
    x = prior.mean[:, None] + prior.factor @ rng.standard_normal((len(spread), count))
    weights, means, covariances = np.full(count, 1 / count), [], []
    for k, reading in enumerate(z, start=1):
        x = f(x, k) + spread * rng.standard_normal(x.shape)
        exponents = (reading - h(x)) ** 2 * (-0.5 / noise)
        weights = weights * np.exp(exponents - exponents.max())
        weights /= weights.sum()
        means.append(x @ weights)
        deviations = x - means[-1][:, None]
        covariances.append((deviations * weights) @ deviations.T)
        if 1 / (weights @ weights) < count / 2:
            chosen = np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count)
            x, weights = x.take(chosen, axis=1, mode="clip"), np.full(count, 1 / count)
    return np.array(means), np.array(covariances)


def compare(system, count):
    study = pe.Study(system, {"CKF": pe.Pipeline()}, runs=1)
    scenario, run = study.system.scenario(), study.run().squeeze(["pipeline", "setup", "run"])
    z, truth = run.measurement.values[1:, 0], run.truth.values[1:]
    schedule = {"inputs": scenario.inputs, "times": scenario.times, "start_time": scenario.start_time}
    ours = pe.ParticleFilter(count)
    works = {
        "ours": lambda: ours.run(scenario.model, z, scenario.prior, workers=1, **schedule).estimate.values[1:],
        "numpy": lambda: bootstrap(system, scenario.prior, z, count)[0],
    }
    times = harness.best(works, budget=0.3, least=1)
    errors = [float(np.sqrt(np.mean((work() - truth) ** 2))) for work in works.values()]
    each = [1e9 * times[name] / (count * len(z)) for name in works]
    harness.row(system, f"{count:,}", *each, times["numpy"] / times["ours"], *errors)


def particles():
    harness.heading(
        "Particle filter, one run: nanoseconds for each particle and step",
        *("System", "Particles", "This library", "NumPy", "Ratio", "RMSE", "NumPy's RMSE"),
    )
    for system in VECTORISED:
        for count in PARTICLES:
            compare(system, count)
