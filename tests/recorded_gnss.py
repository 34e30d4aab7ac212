"""A user's model of the smartLoc drive on Potsdamer Platz, with a row for each satellite's range.

It was recorded by P. Reisdorf, T. Pfeifer, J. Bressler, S. Bauer, P. Weissig and S. Lange of TU Chemnitz (CC BY-SA
4.0).
"""

import numpy as np
import pandas as pd

import probe_estimation as pe

STATES = ["e", "n", "u", "heading", "gyro_bias", "clock", "drift", "glonass"]
INPUTS = ["speed", "yaw_rate", "se", "sn", "su", "glo", "var", "cn0"]
PRIOR = pe.Gaussian([0, 0, 0, 1.26, 0, -136935, -50, 0], std=[30, 30, 30, 0.3, 0.003, 100, 5, 10])
GAINED = np.array([0.05, 0.05, 0.02, 1e-5, 1e-9, 0.1, 0.01, 1e-4])  # variances, in a second
FIRST_HALF = 141  # epochs
EKF = pe.Pipeline(rule="ekf")


def drive(recorded):
    """Return the log, and the reference position at each epoch's last row."""
    ranges, epochs = (pd.read_csv(recorded / "gnss" / f"{name}.csv") for name in ("ranges", "epochs"))
    log = ranges.merge(epochs, on="t", validate="many_to_one")
    return log[["t", "rho", *INPUTS]], log.drop_duplicates("t", keep="last")[["e", "n"]]


def transition(x, u, dt):
    east, north, up, heading, bias, clock, drift, glonass = x
    turn = (u[1] - bias) * dt
    way, middle = u[0] * dt, heading + turn / 2
    moved = [east + way * np.cos(middle), north + way * np.sin(middle), up]
    return [*moved, heading + turn, bias, clock + drift * dt, drift, glonass]


def measurement(x, u, p):
    return np.linalg.norm(u[2:5] - x[:3] - np.append(p.shift, 0.0)) + x[5] + u[5] * x[7]


def car(noise, **parameters):
    """`shift` is how far the ranges, taken together, misplace the car."""
    parameters = {"shift": np.zeros(2), **parameters}
    return pe.Model(transition, measurement, lambda dt: GAINED * dt, noise, STATES, parameters, ["rho"], INPUTS)


def reflections(u, p):
    """A signal arrives directly, or by a reflection that lengthens its way."""
    return pe.noise.GaussianMixture([1 - p.share, p.share], [0, p.detour], [p.direct**2 * u[6], p.spread**2])


STATED = {"share": 0.3, "detour": 40.0, "direct": 1.0, "spread": 40.0}


def filtered(model, log, pipeline=EKF):
    return pipeline.run(model, log, PRIOR, times="t", start_time=0.0)


def scores(result, reference):
    """Return the horizontal RMSE, the share of the epochs inside the 95% ellipse, and its mean radius."""
    steps = reference.index + 1
    errors, covariances = result.estimate.values[steps, :2] - reference.values, result.covariance.values[steps, :2, :2]
    distances = np.einsum("ki,kij,kj->k", errors, np.linalg.inv(covariances), errors)
    limit = -2 * np.log(0.05)
    radii = np.sqrt(limit) * np.linalg.det(covariances) ** 0.25
    return np.sqrt(np.square(errors).sum(axis=1).mean()), np.mean(distances < limit), radii.mean()


def reflections_by_strength(u, p):
    """A weak signal is the likelier to be a reflection: half are at `even` dBHz."""
    share = 1 / (1 + np.exp((u[7] - p.even) / p.softness))
    return pe.noise.GaussianMixture([1 - share, share], [0, p.detour], [p.direct**2 * u[6], p.spread**2])


GUESSED = {"even": 35.0, "softness": 4.0, "detour": 40.0, "direct": 1.0, "spread": 40.0}


def fitted(model, parameters, log, reference, *, to_reference=False):
    """Fit on the first half of the drive, by the ranges' likelihood or to the reference."""
    first = log[: reference.index[FIRST_HALF - 1] + 1]
    options = {"times": "t", "start_time": 0.0, "reference": reference.reindex(first.index) if to_reference else None}
    return pe.fit(EKF, model, first, PRIOR, parameters=list(parameters), **options).model


def with_shift(model, log, reference):
    """Admit an error that all ranges share, which no number of them can average away, and fit its size."""
    shifted = model.with_parameters(shift=pe.Uncertain(np.zeros(2), std=8.0))
    return fitted(shifted, ["shift.std"], log, reference, to_reference=True)
