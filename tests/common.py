"""Small models, and a textbook Kalman filter and smoother written apart from the library."""

import numpy as np
import xarray as xr

import probe_estimation as pe

RULES = ["ekf", "ekf2", "ekf3", "ukf", "ckf", "gh", "ckf5"]
PRESETS = ["F0", "F1", "F2", "F3", "F4", "IPLF", "control", "robust"]


def pipelines_for(engine):
    """Every rule with every preset on floats. Compiling is dearer, so there each rule and each preset comes once."""
    if engine == "numpy":
        pairs = [(preset, rule) for preset in PRESETS for rule in RULES]
    else:
        pairs = zip(PRESETS, ["ckf5", "gh", "ekf3", "ckf", "ukf", "ukf", "ekf2", "ekf"], strict=True)
    return [pe.Pipeline.preset(preset, rule=rule) for preset, rule in pairs]


def assert_engines_agree(pipeline, model, z, prior, tolerance=1e-9, **options):
    compiled, plain = (pipeline.run(model, z, prior, engine=engine, **options) for engine in ("compiled", "numpy"))
    assert (compiled.attrs["engine"], plain.attrs["engine"]) == ("compiled", "numpy")
    xr.testing.assert_allclose(compiled, plain, rtol=tolerance, atol=tolerance)


def identity_model(process_noise=0.0, measurement_noise=1.0, **options):
    return pe.Model(lambda x: x, lambda x: x, process_noise, measurement_noise, **options)


def constant_velocity(process_noise, measurement_noise):
    return pe.Model(lambda x: [x[0] + x[1], x[1]], lambda x: x[0], process_noise, measurement_noise)


def ranging():
    """A nonlinear model with a prior and a simulated log."""
    model = pe.Model(
        transition=lambda x, dt: [x[0] + dt * x[1], x[1] - 0.02 * dt * np.sin(x[0] / 9)],
        measurement=lambda x, p: np.hypot(x[0], p.height),
        process_noise=np.diag([1e-4, 1e-2]),
        measurement_noise=0.25,
        states=["position", "velocity"],
        parameters={"height": 30.0},
    )
    ranges = np.hypot(25 + np.arange(12.0), 30) + 0.5 * np.random.default_rng(3).standard_normal(12)
    return model, pe.Gaussian([40.0, 0.0], np.diag([400.0, 4.0])), ranges


def kalman(A, H, Q, R, mean, P, measurements):
    """Return the filtered and smoothed means and covariances from step 0, and the log-likelihoods."""
    means, covariances, likelihoods = [mean], [P], [0.0]
    for z in measurements:
        mean, P = A @ mean, A @ P @ A.T + Q
        seen = ~np.isnan(z)
        S = (H @ P @ H.T + R)[np.ix_(seen, seen)]
        gain, innovation = P @ H[seen].T @ np.linalg.inv(S), (z - H @ mean)[seen]
        likelihoods.append(-(innovation @ np.linalg.solve(S, innovation) + np.log(np.linalg.det(2 * np.pi * S))) / 2)
        mean, P = mean + gain @ innovation, P - gain @ S @ gain.T
        means.append(mean)
        covariances.append(P)
    smoothed, spreads = [means[-1]], [covariances[-1]]
    for mean, P in zip(means[-2::-1], covariances[-2::-1], strict=True):
        predicted = A @ P @ A.T + Q
        gain = P @ A.T @ np.linalg.inv(predicted)
        smoothed.insert(0, mean + gain @ (smoothed[0] - A @ mean))
        spreads.insert(0, P + gain @ (spreads[0] - predicted) @ gain.T)
    return {
        "estimate": means,
        "covariance": covariances,
        "log_likelihood": likelihoods,
        "smoothed_estimate": smoothed,
        "smoothed_covariance": spreads,
    }


def updated(pipeline, model, prior, *measurements, engine="numpy"):
    """Return a live filter after these updates, with no prediction."""
    live = pipeline.start(model, prior, engine=engine)
    for z in measurements:
        live.update(z)
    return live
