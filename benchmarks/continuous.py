"""Continuous models against filters written with SciPy, and against their own discrete twins."""

import functools
import os
import sys
from pathlib import Path

import numpy as np
from harness import at_least, at_most, best, heading, isolated, row, seconds
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import minimize

import probe_estimation as pe

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from recorded_orbit import DENSITY, EARTH, NOISE, orbit, orbit_model

EKF = pe.Pipeline("ekf")


def orbit_by_scipy(rate, measurement, prior, times, readings, stations):
    """Return the log-likelihood and the last mean of a continuous-discrete EKF that integrates with DOP853.

    It integrates only the six states that move, with the Jacobian of a point mass written by hand.
    """

    def moments(t, y):
        r, slope = y[:3], np.eye(6, k=3)
        slope[3:, :3] = EARTH * (3 * np.outer(r, r) / (r @ r) - np.eye(3)) / (r @ r) ** 1.5
        half = slope @ y[42:].reshape(6, 6)
        noise = half + half.T + np.diag(DENSITY[:6])
        return np.concatenate([rate(y, t)[:6], (slope @ y[6:42].reshape(6, 6)).ravel(), noise.ravel()])

    x, covariance, now, total = prior.mean.copy(), prior.covariance, 0.0, 0.0
    for t, z, u in zip(times, readings, stations, strict=True):
        if t > now:
            start = np.concatenate([x[:6], np.eye(6).ravel(), np.zeros(36)])
            y = solve_ivp(moments, (now, t), start, "DOP853", rtol=1e-8, atol=1e-8).y[:, -1]
            moved, noise = np.eye(21), np.zeros((21, 21))
            x[:6], moved[:6, :6], noise[:6, :6], now = y[:6], y[6:42].reshape(6, 6), y[42:].reshape(6, 6), t
            covariance = moved @ covariance @ moved.T + noise
        seen, expected = np.isfinite(z), measurement(x, u, t)
        by_orbit = np.transpose([measurement(x + step, u, t) - expected for step in np.eye(6, 21)])
        slope, innovation = np.hstack([by_orbit, np.kron(u, np.eye(3))])[seen], z - expected
        innovation[1] = (innovation[1] + np.pi) % (2 * np.pi) - np.pi
        spread = slope @ covariance @ slope.T + np.diag(NOISE[seen])
        gain, innovation = np.linalg.solve(spread, slope @ covariance).T, innovation[seen]
        total -= (innovation @ np.linalg.solve(spread, innovation) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
        kept = np.eye(21) - gain @ slope
        x, covariance = x + gain @ innovation, kept @ covariance @ kept.T + gain * NOISE[seen] @ gain.T
    return total, x


def orbit_works():
    parts = rate, measurement, prior, times, readings, stations = orbit(Path(os.environ["PROBE_ESTIMATION_DATA"]))
    data = {"inputs": stations, "times": times, "start_time": 0.0}
    ours = functools.partial(EKF.run, orbit_model(rate, measurement), readings, prior, **data)
    return {"ours": ours, "scipy": functools.partial(orbit_by_scipy, *parts)}


def first_orbit():
    return seconds(orbit_works()["ours"])


def recorded_orbit():
    if not os.environ.get("PROBE_ESTIMATION_DATA"):
        return print("\nThe recorded orbit is left out: set PROBE_ESTIMATION_DATA to the folder of recorded logs.")
    works = orbit_works()
    times, (first, _) = best(works, budget=0.3, least=1), isolated(first_orbit)
    result, (total, last) = works["ours"](), works["scipy"]()
    heading("The recorded orbit, 521 rows", "", "This library", "SciPy", "Ratio", "Target")
    faster, slower = times["scipy"] / times["ours"], first / times["scipy"]
    row("Warm, s", times["ours"], times["scipy"], faster, at_least(faster, 30))
    row("First call, s", first, times["scipy"], slower, at_most(slower, 2))
    row("Log-likelihood", f"{float(result.log_likelihood.sum()):.2f}", f"{total:.2f}", "", "")
    apart = np.abs(result.estimate.values[-1] - last)[:3] / np.sqrt(result.covariance.values[-1].diagonal()[:3])
    return row("Last positions apart, in standard deviations", float(apart.max()), "", "", "")


def discretized(matrix, density, dt):
    n = len(matrix)
    blocks = expm(dt * np.block([[-matrix, density], [0 * matrix, matrix.T]]))
    noise = blocks[n:, n:].T @ blocks[:n, n:]
    return blocks[n:, n:].T, (noise + noise.T) / 2


def twins(steps=50_000):
    heading(
        "An affine model at even steps, in ns a row", "Model", "Steps from", "Continuous", "Discrete", "Ratio", "Target"
    )
    rng = np.random.default_rng(0)
    turn, z = rng.normal(size=(15, 15)), rng.normal(size=steps)
    matrices = {"Oscillator, 2 states": [[0, 1], [-4, -0.3]], "Constant velocity, 6": np.eye(6, k=3)}
    for name, given in (matrices | {"Dense, 15": turn - turn.T - np.eye(15)}).items():
        matrix = np.array(given, float)
        moved, noise = discretized(matrix, np.eye(len(matrix)), 0.1)
        models = {
            "continuous": pe.Model.continuous(functools.partial(np.matmul, matrix), lambda x: x[0], 1.0, 1.0),
            "discrete": pe.Model(functools.partial(np.matmul, moved), lambda x: x[0], noise, 1.0),
        }
        prior = pe.Gaussian(np.zeros(len(matrix)), 1.0)
        for label, timing in (("dt", {"dt": 0.1}), ("times", {"times": 0.1 * np.arange(steps)})):
            times = best({key: functools.partial(EKF.run, m, z, prior, **timing) for key, m in models.items()}, 0.3, 1)
            ratio = times["continuous"] / times["discrete"]
            row(name, label, *(1e9 * each / steps for each in times.values()), ratio, at_most(ratio, 1.2))


HOUSE = {"inner": 19.0, "wall": 60.0, "contact": 2.0, "loss": 0.5, "wander": 0.1, "blur": 0.05}


def house_rate(x, u, p):
    """Two heat capacities in a row, driven by a heater and by the air outside."""
    through = p.contact * (x[0] - x[1])
    return [(u[0] - through) / p.inner, (through - p.loss * (x[1] - u[1])) / p.wall]


def house_by_scipy(logarithms, z, u, dt):
    """Return minus the log-likelihood, with the matrices from one exponential for each set of parameters."""
    inner, wall, contact, loss, wander, blur = np.exp(logarithms)
    blocks = np.eye(6, k=2)
    blocks[:2, :4] = np.array([[-contact, contact, 1, 0], [contact, -contact - loss, 0, loss]]) / [[inner], [wall]]
    moved, step, ramp = np.hsplit(expm(blocks * dt)[:2], 3)
    noise = discretized(blocks[:2, :2], wander**2 * np.eye(2), dt)[1]
    before = np.vstack([u[:1], u[:-1]])
    x, covariance, total = np.array([20.0, 15.0]), np.eye(2), 0.0
    for reading, push in zip(z, before @ step.T + (u - before) @ ramp.T / dt, strict=True):
        x, covariance = moved @ x + push, moved @ covariance @ moved.T + noise
        spread, innovation = covariance[0, 0] + blur**2, reading - x[0]
        gain = covariance[0] / spread
        x, covariance = x + gain * innovation, covariance - spread * np.outer(gain, gain)
        total += (innovation**2 / spread + np.log(2 * np.pi * spread)) / 2
    return total


def house_works(rows=232, dt=0.5):
    noises = (lambda p: p.wander**2, lambda p: p.blur**2)
    model = pe.Model.continuous(house_rate, lambda x: x[0], *noises, hold="linear", parameters=HOUSE)
    hours, prior = dt * np.arange(rows), pe.Gaussian([20.0, 15.0], 1.0)
    u = np.column_stack([25.0 * (np.sin(hours**1.3 / 9) > 0), 5 + 5 * np.sin(hours / 3.8)])
    scenario = pe.Scenario(model, prior, prior, inputs=u, times=hours + dt, start_time=0.0)
    z = pe.Study(scenario, {"EKF": EKF}, runs=1).run(engine="numpy").measurement.values.ravel()[1:]
    guess = {name: 1.5 * value for name, value in HOUSE.items()}
    return {
        "ours": lambda: pe.fit(EKF, model.with_parameters(**guess), z, prior, parameters=[*HOUSE], inputs=u, dt=dt),
        "scipy": lambda: minimize(house_by_scipy, np.log([*guess.values()]), (z, u, dt)),
    }


def first_house():
    return seconds(house_works()["ours"])


def house():
    works = house_works()
    times, (first, _) = best(works, budget=0, least=1), isolated(first_house)
    heading("Fitting six parameters of a thermal model to 232 simulated rows", "", "First, s", "Warm, s", "Capacity")
    row("This library", first, times["ours"], float(works["ours"]().model.parameters["inner"]))
    row("SciPy", times["scipy"], times["scipy"], float(np.exp(works["scipy"]().x[0])))


def continuous():
    recorded_orbit()
    twins()
    house()
