"""Each library's conventional EKF and UKF, used the best ordinary way, in float64.

An adapter takes a problem, a rule and a log, and returns a job that filters the log and returns the
means, (run, step, state). Whatever can be prepared ahead, such as moving data to JAX, is not timed.
All UKFs have the paper's alpha = 1e-3, beta = 2 and kappa = 0.
"""

import datetime

import numpy as np

import probe_estimation as pe

ALPHA, BETA, KAPPA = 1e-3, 2.0, 0.0


def ours(problem, rule, z, inputs, preset="F0", model=None, **options):
    pipeline, prior, data = pe.Pipeline.preset(preset, rule=rule), problem.prior, z if len(z) > 1 else z[0]
    model = model or problem.model

    def job():
        result = pipeline.run(model, data, prior, inputs=inputs, **options)
        return result.estimate.values[..., 1:, :]

    return job


def filterpy_stepper(problem, rule):
    """Return a function of (z, u) that predicts and updates, and returns the mean."""
    from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

    n, q, f, h = len(problem.Q), len(problem.R), problem.f, problem.h
    if rule == "ukf":
        points = MerweScaledSigmaPoints(n, ALPHA, BETA, KAPPA)
        peer = UnscentedKalmanFilter(n, q, 1.0, lambda x, u: h(np, x, u), lambda x, dt, u: f(np, x, u), points)

        def step(z, u):
            peer.predict(u=u)
            peer.update(z, u=u)
            return peer.x
    else:

        class Nonlinear(ExtendedKalmanFilter):
            def predict_x(self, u):
                self.F, self.x = problem.F(self.x, u), f(np, self.x, u)

        peer, measure = Nonlinear(n, q), lambda x, u: h(np, x, u)

        def step(z, u):
            peer.predict(u)
            peer.update(z, problem.H, measure, args=(u,), hx_args=(u,))
            return peer.x

    peer.x, peer.P, peer.Q, peer.R = problem.prior.mean.copy(), problem.prior.covariance.copy(), problem.Q, problem.R
    return step


def filterpy(problem, rule, z, inputs):
    def one(run):
        step = filterpy_stepper(problem, rule)
        return [step(reading, u) for reading, u in zip(run, inputs, strict=True)]

    return lambda: np.array([one(run) for run in z])


def _jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax, jax.numpy


def _over_runs(jax, one, z):
    """Compile a filter of one run, mapped over the runs if there are several. It returns means and covariances."""
    compiled, data = jax.jit(jax.vmap(one) if len(z) > 1 else one), jax.numpy.asarray(z if len(z) > 1 else z[0])
    return lambda: jax.block_until_ready(compiled(data))[0]


def dynamax(problem, rule, z, inputs):
    jax, jnp = _jax()
    from dynamax import nonlinear_gaussian_ssm as ssm

    # dynamax updates first, so it starts from the first prediction.
    first = pe.Pipeline(rule).start(problem.model, problem.prior, engine="numpy")
    first.predict(u=inputs[0])
    f, h = (lambda x, u: problem.f(jnp, x, u)), (lambda x, u: problem.h(jnp, x, u))
    mean, P, Q, R, u = map(jnp.asarray, (first.mean, first.covariance, problem.Q, problem.R, inputs))
    parameters, fields = ssm.ParamsNLGSSM(mean, P, f, Q, h, R), ["filtered_means", "filtered_covariances"]

    def one(run):
        if rule == "ukf":
            found = ssm.unscented_kalman_filter(parameters, run, ssm.UKFHyperParams(ALPHA, BETA, KAPPA), u, fields)
        else:
            found = ssm.extended_kalman_filter(parameters, run, u, output_fields=fields)
        return found.filtered_means, found.filtered_covariances, found.marginal_loglik

    return _over_runs(jax, one, z)


def kalman_py(problem, rule, z, inputs):
    """kalman-py has no inputs. The one that the transition needs travels as dt, and h's is taken out of z."""
    jax, jnp = _jax()
    import kalman_py as kp

    f, h = (lambda x, dt: problem.f(jnp, x, [dt - 10])), (lambda x: problem.h(jnp, x, [0.0, 0.0]))
    arguments = (f, h, problem.Q, problem.R, problem.prior.mean, problem.prior.covariance)
    z, dt = z - inputs @ problem.feedthrough.T, inputs[:, 0] + 10
    if rule == "ekf":
        peer = kp.ExtendedKalmanFilter(*arguments)
    else:
        peer = kp.UnscentedKalmanFilter(*arguments, alpha=ALPHA, beta=BETA, kappa=KAPPA)

    def one(run):
        found = peer.filter(run, dt, backend="jax")
        return found.means, found.covs, found.log_likelihood

    if rule == "ekf":
        return _over_runs(jax, one, z)
    # Its UKF checks the result in Python, so it cannot be mapped. It is compiled, and called for each run.
    runs = [jnp.asarray(run) for run in z]
    return lambda: [jax.block_until_ready(one(run))[0] for run in runs]


def stone_soup(problem, rule, z, inputs):
    from stonesoup.models.base import GaussianModel
    from stonesoup.models.measurement.base import MeasurementModel
    from stonesoup.models.transition.base import TransitionModel
    from stonesoup.predictor import kalman as predictors
    from stonesoup.types.array import CovarianceMatrix, StateVectors
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import GaussianState
    from stonesoup.updater import kalman as updaters

    n, now = len(problem.Q), {}

    def equation(base, function, jacobian, noise):
        class Equation(base, GaussianModel):
            ndim_meas = len(noise)
            if base is TransitionModel:
                ndim_state = n

            def function(self, state, noise=False, **_):
                columns = np.asarray(state.state_vector, dtype=float).T
                return StateVectors(np.array([function(np, x, now["u"]) for x in columns]).T)

            def jacobian(self, state, **_):
                return jacobian(np.asarray(state.state_vector, dtype=float).ravel(), now["u"])

            def covar(self, **_):
                return CovarianceMatrix(noise)

        return Equation

    transition = equation(TransitionModel, problem.f, problem.F, problem.Q)()
    sensor = equation(MeasurementModel, problem.h, problem.H, problem.R)(ndim_state=n, mapping=range(n))
    if rule == "ukf":
        spread = {"alpha": ALPHA, "beta": BETA, "kappa": KAPPA}
        predictor = predictors.UnscentedKalmanPredictor(transition, **spread)
        updater = updaters.UnscentedKalmanUpdater(sensor, **spread)
    else:
        predictor, updater = predictors.ExtendedKalmanPredictor(transition), updaters.ExtendedKalmanUpdater(sensor)

    def one(run):
        time = datetime.datetime(2000, 1, 1)
        state, means = GaussianState(problem.prior.mean, problem.prior.covariance, time), []
        for reading, u in zip(run, inputs, strict=True):
            now["u"], time = u, time + datetime.timedelta(seconds=1)
            prediction = predictor.predict(state, timestamp=time)
            state = updater.update(SingleHypothesis(prediction, Detection(reading, timestamp=time)))
            means.append(np.asarray(state.mean, dtype=float).ravel())
        return means

    return lambda: np.array([one(run) for run in z])


PEERS = {"dynamax": dynamax, "kalman-py": kalman_py, "FilterPy": filterpy, "Stone Soup": stone_soup}
