"""Gradients against dynamax, a whole fit against SciPy, and estimates against statsmodels. The logs are simulated."""

import itertools
import time
import warnings

import numpy as np
import peers
from harness import at_least, at_most, best, heading, isolated, row, seconds

import probe_estimation as pe

STEPS = 5000


def ring(n):
    """Return n coupled states, of which every other is read, with 2 n parameters."""

    def transition(xp, x, p):
        return p["decay"] * x + p["coupling"] * xp.sin(xp.roll(x, 1))

    return transition, n, {"decay": np.linspace(0.7, 0.9, n), "coupling": np.linspace(0.1, 0.3, n)}


def network(hidden=60):
    """Return an oscillator whose force is a network of 300 weights."""

    def transition(xp, x, p):
        return xp.array([[0.95, 0.1], [-0.1, 0.95]]) @ x + p["outer"] @ xp.tanh(p["inner"] @ x + p["bias"])

    rng = np.random.default_rng(0)
    shapes = {"inner": (hidden, 2), "bias": (hidden,), "outer": (2, hidden)}
    return transition, 2, {name: rng.normal(0, 0.01 if name == "outer" else 1, shape) for name, shape in shapes.items()}


def _contenders(transition, n, values):
    jax, jnp = peers._jax()
    from dynamax import nonlinear_gaussian_ssm as ssm

    model = pe.Model(lambda x, p: transition(np, x, p), lambda x: x[::2], 0.1, 0.3, parameters=values)
    z = np.random.default_rng(1).normal(0, 1, (STEPS, (n + 1) // 2))
    ours = pe.log_likelihood(EKF, model, z, pe.Gaussian(np.zeros(n), 0.0), parameters=list(values))

    def theirs(p, z):
        # dynamax updates first, so it starts from the first prediction.
        f, Q = (lambda x: transition(jnp, x, p)), 0.1 * jnp.eye(n)
        given = ssm.ParamsNLGSSM(f(jnp.zeros(n)), Q, f, Q, lambda x: x[::2], 0.3 * jnp.eye(z.shape[1]))
        return ssm.extended_kalman_filter(given, z, output_fields=[]).marginal_loglik

    compiled, arguments = jax.jit(jax.value_and_grad(theirs)), jax.tree.map(jnp.asarray, (values, z))
    return {
        "value": lambda: ours(values),
        "gradient": lambda: ours.value_and_gradient(values),
        "dynamax": lambda: jax.block_until_ready(compiled(*arguments)),
    }


def gradients():
    columns = ("Value", "With gradient", "Ratio", "Target", "dynamax", "Ratio", "Target", "Gradients differ by")
    heading(f"An EKF's log-likelihood of {STEPS:,} rows, microseconds a step", "States", "Parameters", *columns)
    for transition, n, values in (ring(2), ring(6), ring(15), network()):
        jobs = _contenders(transition, n, values)
        ours, theirs = (np.concatenate([jobs[name]()[1][key] for key in values], None) for name in list(jobs)[1:])
        value, gradient, peer = (1e6 * each / STEPS for each in best(jobs, 0.3).values())
        cost, gain, gap = gradient / value, peer / gradient, np.abs(ours - theirs).max() / np.abs(theirs).max()
        row(n, len(ours), value, gradient, cost, at_most(cost, 5), peer, gain, at_least(gain, 1.5), f"{gap:.0e}")


# A house as two nodes, the air and the envelope, heated through the air. Time is in hours.
TRUTH = {"air": 2.0, "envelope": 18.0, "inner": 1.2, "outer": 8.0, "drift": 0.15, "sensor": 0.08}
GUESS = {"air": 1.0, "envelope": 10.0, "inner": 2.0, "outer": 5.0, "drift": 0.3, "sensor": 0.2}
START, HALF_HOUR, EKF = pe.Gaussian([20.0, 19.0], 1.0), 0.5, pe.Pipeline("ekf")


def _house(values):
    def rate(x, u, p):
        flow = (x[1] - x[0]) / p.inner
        return [(flow + u[0]) / p.air, ((u[1] - x[1]) / p.outer - flow) / p.envelope]

    density, noise = (lambda p: [0.0, p.drift**2]), (lambda p: p.sensor**2)
    return pe.Model.continuous(rate, lambda x: x[0], density, noise, parameters=values)


def _discretized(air, envelope, inner, outer, drift):
    from scipy.linalg import expm

    A = np.array([[-1 / inner, 1 / inner], [1 / inner, -1 / inner - 1 / outer]]) / [[air], [envelope]]
    held = expm(HALF_HOUR * np.block([[A, np.diag([1 / air, 1 / (outer * envelope)])], [np.zeros((2, 4))]]))
    loan = expm(HALF_HOUR * np.block([[-A, np.diag([0, drift**2])], [np.zeros((2, 2)), A.T]]))
    return held[:2, :2], held[:2, 2:], held[:2, :2] @ loan[:2, 2:]


def _house_log(rows=250):
    rng, (F, B, Q), x = np.random.default_rng(0), _discretized(*list(TRUTH.values())[:5]), START.mean
    inputs = np.column_stack([4.0 * rng.integers(0, 2, rows // 10).repeat(10), 5 + 4 * np.sin(np.arange(rows) / 7.6)])
    track = [x := F @ x + B @ u + rng.multivariate_normal([0, 0], Q) for u in inputs]
    return np.array(track)[:, 0] + rng.normal(0, TRUTH["sensor"], rows), inputs


def _our_fit(z, inputs):
    options = {"parameters": list(GUESS), "bounds": dict.fromkeys(GUESS, (0, None)), "dt": HALF_HOUR}
    return pe.fit(EKF, _house(GUESS), z, START, inputs=inputs, **options).log_likelihood


def _scipy_fit(z, inputs):
    from scipy.optimize import minimize

    def loss(logarithms):
        *constants, sensor = np.exp(logarithms)
        (F, B, Q), x, P, total = _discretized(*constants), START.mean, START.covariance, 0.0
        for reading, push in zip(z, inputs @ B.T, strict=True):
            x, P = F @ x + push, F @ P @ F.T + Q
            variance, innovation = P[0, 0] + sensor**2, reading - x[0]
            gain = P[0] / variance
            x, P = x + gain * innovation, P - gain[:, None] * P[0]
            total += np.log(2 * np.pi * variance) + innovation**2 / variance
        return total / 2

    return -minimize(loss, np.log(list(GUESS.values())), method="L-BFGS-B").fun


def timed_fit(name):
    """Return the seconds of a process's first fit and of its quickest later one, and the maximum found."""
    import scipy.optimize  # noqa: F401 - Neither is timed with its imports.

    import probe_estimation.fitting  # noqa: F401

    log, fit, found = _house_log(), {"ours": _our_fit, "SciPy": _scipy_fit}[name], []
    times = [seconds(lambda: found.append(fit(*log)), time.process_time) for _ in range(6)]
    return times[0], min(times[1:]), found[0]


def fits():
    columns = ("Ours", "NumPy and L-BFGS-B", "Ratio", "Target", "Our maximum less theirs")
    heading("A fit of six constants of a continuous thermal model to 250 rows, CPU seconds", "Call", *columns)
    (*ours, our_top), (*theirs, their_top) = (isolated(timed_fit, name)[0] for name in ("ours", "SciPy"))
    for call, own, other, target in zip(("First, with compiling", "Warm"), ours, theirs, (1, 20), strict=True):
        row(call, own, other, other / own, at_least(other / own, target), f"{our_top - their_top:.0e}")


def _trend(seed, rows):
    """Simulate a local linear trend whose start is drawn from the prior."""
    rng = np.random.default_rng(seed)
    level, slope = rng.normal(size=2)
    slopes = slope + np.cumsum(rng.normal(0, 0.1, rows))
    levels = level + np.cumsum(np.append(slope, slopes[:-1]) + rng.normal(0, 1.0, rows))
    model = pe.Model(lambda x: [x[0] + x[1], x[1]], lambda x: x[0], [0.5, 0.1], 0.5)
    z, names = levels + rng.normal(0, 1.0, rows), ["process_noise", "measurement_noise"]
    return pe.fit(EKF, model, z, pe.Gaussian([0, 0], 1.0), parameters=names), z, [1.0, 0.01, 1.0]


def _pair(seed, rows):
    """Simulate two decaying states with correlated noises, each read by one of two sensors with correlated noises."""
    rng, Q, R = np.random.default_rng(seed), [[1.0, -0.5], [-0.5, 1.0]], [[1.0, 0.8], [0.8, 1.0]]
    x = rng.normal(size=2)
    z = [x := 0.9 * x + w for w in rng.multivariate_normal([0, 0], Q, rows)] + rng.multivariate_normal([0, 0], R, rows)
    model, names = pe.Model(lambda x: 0.9 * x, lambda x: x, 0.5, 0.5), ["process_covariance", "measurement_covariance"]
    return pe.fit(EKF, model, z, pe.Gaussian([0, 0], 1.0), parameters=names), z, [1, -0.5, 1, 1, 0.8, 1]


def _free(found):
    """List the values and the standard errors of a fit's free numbers."""
    lower = lambda each: each[np.tril_indices(len(each))] if np.ndim(each) == 2 else np.ravel(each)
    return np.concatenate([*map(lower, found.values.values())]), np.sqrt(np.diag(found.covariance))


def _statsmodels_fit(z, F, H, noises, start):
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    class Linear(MLEModel):
        def update(self, params, **options):
            self["state_cov"], self["obs_cov"] = Q, _ = noises(super().update(params, **options))
            self.ssm.initialize_known(np.zeros(2), F @ F.T + Q)  # It starts from the first prediction.

    peer = Linear(z, k_states=2, tolerance=0)
    peer["transition"], peer["design"], peer["selection"] = F, H, np.eye(2)
    options = {"method": "nm", "maxiter": 5000, "xtol": 1e-7, "ftol": 1e-10, "disp": False}
    found = peer.fit(np.array(start, float), cov_type="approx", **options)  # Its Hessian is by complex steps.
    return found.params, found.bse


def estimates():
    columns = ("Values differ by, in standard errors", "Standard errors differ by", "Covered", "Least for one number")
    heading("Fits against statsmodels, and the coverage of 95% intervals over 200 logs", "Model", "Rows", *columns)
    square, slope = lambda p: np.array([[p[0], p[1]], [p[1], p[2]]]), np.array([[1.0, 1], [0, 1]])
    cases = {
        "Local linear trend": (_trend, slope, np.eye(1, 2), lambda p: (np.diag(p[:2]), p[2:, None])),
        "Correlated noises": (_pair, 0.9 * np.eye(2), np.eye(2), lambda p: (square(p[:3]), square(p[3:]))),
    }
    for (name, (simulated, *matrices)), rows in itertools.product(cases.items(), (300, 3000)):
        found, z, truth = simulated(0, rows)
        (values, errors), (theirs, their_errors) = _free(found), _statsmodels_fit(z, *matrices, truth)
        with warnings.catch_warnings(action="ignore", category=pe.EstimationWarning):
            many, spreads = np.transpose([_free(simulated(seed, rows)[0]) for seed in range(1, 201)], (1, 0, 2))
        covered = np.abs(many - truth) < 1.96 * spreads  # A value without a standard error counts as a miss.
        gaps = np.abs(values - theirs) / errors, np.abs(errors / their_errors - 1)
        shares = covered.mean(), covered.mean(axis=0).min()
        row(name, rows, *(f"{gap.max():.0e}" for gap in gaps), *(f"{share:.1%}" for share in shares))
