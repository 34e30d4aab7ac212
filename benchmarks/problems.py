"""The benchmark models, with simulated logs.

Each is written once for the peers, against a module `xp` that is NumPy or jax.numpy. The peers that
need Jacobians get them written out by hand.
"""

import functools
from collections.abc import Callable

import attrs
import numpy as np

import probe_estimation as pe
from probe_estimation.systems.battery import OCV_AGED, OCV_NEW


@attrs.frozen(eq=False)
class Problem:
    name: str
    scenario: pe.Scenario
    Q: np.ndarray
    R: np.ndarray
    f: Callable  # (xp, x, u)
    h: Callable
    F: Callable  # (x, u)
    H: Callable
    feedthrough: np.ndarray  # h(x, u) = h(x, 0) + feedthrough @ u, for peers whose h takes no input

    @property
    def model(self):
        return self.scenario.model

    @property
    def prior(self):
        return pe.Gaussian(self.scenario.true_start, self.scenario.prior)

    @functools.cache  # noqa: B019 (problems live as long as the process)
    def log(self, runs, steps):
        """Simulate measurements (run, step, output) and inputs (step, 2). A long log cycles the inputs."""
        cycle = np.zeros((60, 2)) if self.scenario.inputs is None else self.scenario.inputs
        inputs = np.resize(np.vstack([cycle, -cycle]), (steps, 2))
        start = pe.Gaussian(self.prior.mean, self.prior.covariance / 16)
        simulated = pe.simulate(self.model, start, runs=runs, inputs=inputs)
        return np.ascontiguousarray(simulated.measurement.values[:, -steps:]), inputs


def horner(coefficients, x):
    value = 0.0
    for coefficient in coefficients:
        value = value * x + coefficient
    return value


def battery():
    scenario, decay = pe.systems.Battery().scenario(), float(np.exp(-0.16))
    slopes = [np.polyder(each).tolist() for each in (OCV_NEW, OCV_AGED)]

    def f(xp, x, u):
        return xp.array([x[0] + u[0] / 180 / x[2], decay * x[1] + (1 - decay) * 0.05 * u[0], x[2]])

    def h(xp, x, u):
        soc, soh = x[0], x[2]
        ocv = 5 * (soh - 0.8) * horner(OCV_NEW, soc) + 5 * (1 - soh) * horner(OCV_AGED, soc)
        return xp.array([ocv + x[1] + 0.01 * u[1]])

    def F(x, u):
        return np.array([[1, 0, -u[0] / 180 / x[2] ** 2], [0, decay, 0], [0, 0, 1]])

    def H(x, u):
        soc, _, soh = x.tolist()
        by_soc = 5 * (soh - 0.8) * horner(slopes[0], soc) + 5 * (1 - soh) * horner(slopes[1], soc)
        return np.array([[by_soc, 1, 5 * (horner(OCV_NEW, soc) - horner(OCV_AGED, soc))]])

    Q, R = np.diag(scenario.model.process_noise), np.atleast_2d(scenario.model.measurement_noise)
    return Problem("battery", scenario, Q, R, f, h, F, H, np.array([[0, 0.01]]))


def typed_battery():
    """Write the battery as a user would: with np.polyval, its numbers in place, and its inputs unnamed."""
    case, decay = battery(), np.exp(-0.16)

    def move(x, u):
        soc, polarization, soh = x
        return np.array([soc + u[0] / 180 / soh, decay * polarization + (1 - decay) * 0.05 * u[0], soh])

    def voltage(x, u):
        soc, polarization, soh = x
        ocv = 5 * (soh - 0.8) * np.polyval(OCV_NEW, soc) + 5 * (1 - soh) * np.polyval(OCV_AGED, soc)
        return np.array([ocv + polarization + 0.01 * u[1]])

    scenario = pe.Scenario(
        pe.Model(move, voltage, case.Q, case.R), case.prior.mean, case.prior.covariance, inputs=case.scenario.inputs
    )
    return attrs.evolve(case, name="typed battery", scenario=scenario)


def terrain():
    scenario = pe.systems.Terrain().scenario()
    p, still = scenario.model.parameters, np.eye(2)
    velocity, amplitudes, waves, phases = p.velocity, p.amplitudes[None], p.wave_vectors, p.phases
    return Problem(
        "terrain",
        scenario,
        scenario.model.process_noise * np.eye(2),
        np.atleast_2d(scenario.model.measurement_noise),
        f=lambda xp, x, u: x + velocity,
        h=lambda xp, x, u: amplitudes @ xp.sin(waves @ x + phases),
        F=lambda x, u: still,
        H=lambda x, u: amplitudes * np.cos(waves @ x + phases) @ waves,
        feedthrough=np.zeros((1, 2)),
    )


def ring(n):
    """Build a ring of n damped states, each driven by the sine of the next, seen through two ranges."""
    following, beacons = np.roll(np.arange(n), -1), np.array([np.full(n, 2.0), 2 * np.cos(np.arange(n))])
    damping, coupling = 0.95 * np.eye(n), 0.1 * np.eye(n)[following]

    def f(xp, x, u):
        return 0.95 * x + 0.1 * xp.sin(x[following])

    def h(xp, x, u):
        return xp.sqrt(((x - beacons) ** 2).sum(axis=1))

    model = pe.Model(lambda x: f(np, x, None), lambda x: h(np, x, None), 1e-3, 1e-2)
    return Problem(
        f"ring of {n}",
        pe.Scenario(model, np.full(n, 0.5), 0.1, steps=60),
        1e-3 * np.eye(n),
        1e-2 * np.eye(2),
        f,
        h,
        F=lambda x, u: damping + coupling * np.cos(x),
        H=lambda x, u: (x - beacons) / h(np, x, u)[:, None],
        feedthrough=np.zeros((2, 2)),
    )


def lorenz96(n, dt=0.005):
    """Build Lorenz 96 with a forcing of 8, in one Euler step a row, seen through n / 6 ranges."""
    q, eye = n // 6, np.eye(n)
    beacons = 10 * np.random.default_rng(n).standard_normal((q, n))
    across, behind = np.roll(eye, -1, axis=0) - np.roll(eye, 2, axis=0), np.roll(eye, 1, axis=0)

    def f(xp, x, u):
        return x + dt * ((xp.roll(x, -1) - xp.roll(x, 2)) * xp.roll(x, 1) - x + 8)

    def h(xp, x, u):
        return xp.sqrt(((x - beacons) ** 2).sum(axis=1))

    model = pe.Model(lambda x: f(np, x, None), lambda x: h(np, x, None), 1e-3, 1e-2)
    return Problem(
        f"Lorenz 96 of {n}",
        pe.Scenario(model, 2 + 4 * np.sin(np.arange(n)), 0.1, steps=60),
        1e-3 * eye,
        1e-2 * np.eye(q),
        f,
        h,
        F=lambda x, u: (1 - dt) * eye + dt * ((behind @ x)[:, None] * across + (across @ x)[:, None] * behind),
        H=lambda x, u: (x - beacons) / h(np, x, u)[:, None],
        feedthrough=np.zeros((q, 2)),
    )


def dense(n, q=None):
    """Build a model without a zero anywhere: n states, q outputs (by default n / 4), and correlated noises."""
    q, generator = q or round(n / 4), np.random.default_rng(n)
    A, C = 0.85 * np.linalg.qr(generator.standard_normal((n, n)))[0], generator.standard_normal((q, n)) / np.sqrt(n)
    Q, R = 1e-3 * (np.eye(n) + 1 / n), 1e-2 * (np.eye(q) + 1 / q)

    def f(xp, x, u):
        return A @ x + 0.1 * xp.sin(x)

    def h(xp, x, u):
        return xp.tanh(C @ x)

    model = pe.Model(lambda x: f(np, x, None), lambda x: h(np, x, None), Q, R)
    return Problem(
        f"dense {n}" + (f", {q} outputs" if q > n else ""),
        pe.Scenario(model, np.full(n, 0.5), 0.1, steps=60),
        Q,
        R,
        f,
        h,
        F=lambda x, u: A + np.diag(0.1 * np.cos(x)),
        H=lambda x, u: (1 - h(np, x, u) ** 2)[:, None] * C,
        feedthrough=np.zeros((q, 2)),
    )


@functools.cache
def problem(name):
    """Build a problem from its name and sizes, such as "battery", "ring 15" or "dense 12 300"."""
    kind, *sizes = name.split()
    builders = (battery, typed_battery, terrain, ring, lorenz96, dense)
    return {each.__name__: each for each in builders}[kind](*map(int, sizes))
