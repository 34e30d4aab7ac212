"""A user's plugin with a part for each of the release's five hooks, and a rule in each of its three forms."""

import attrs
import numpy as np

import probe_estimation as pe


@attrs.frozen
class Graded(pe.SigmaPointRule):
    degree = 3

    def nodes(self, n):
        share = np.arange(n, 0, -1) / (n * (n + 1) / 2)
        half = np.diag(1 / np.sqrt(share))
        return np.vstack([half, -half]), np.tile(share / 2, 2)


@attrs.frozen
class Tangent:
    degree = 1

    def moments(self, g, mean, factor):
        slope, covariance = g.jacobian(mean), factor @ factor.T
        return g(mean), covariance @ slope.T, slope @ covariance @ slope.T


@attrs.frozen
class Secant:
    def moments(self, g, mean, factor):
        ahead, behind = g.at(mean + factor.T), g.at(mean - factor.T)
        bend = (ahead + behind) / 2 - g(mean)
        return pe.Moments(g(mean) + bend.sum(axis=0), (ahead - behind).T / 2, bend.T)


@attrs.frozen
class Clipped:
    limit: float = 3.0

    def correct(self, update):
        spread = update.innovation_factor(update.center)
        whitened = pe.stages.solve_lower(spread, update.innovation)
        return update.correction(update.center, spread @ np.clip(whitened, -self.limit, self.limit))


@attrs.frozen
class Relinearized:
    def correct(self, update):
        def correction_about(x):
            pair = update.moments_at(x, update.prior.factor)
            offset = pair.slope @ pe.stages.solve_lower(update.prior.factor, x - update.prior.mean)
            return update.correction(pair, update.innovation_from(pair.mean) + offset)

        def again(state):
            x = update.corrected_mean(correction_about(state["x"]))
            return {"x": x}, np.all(np.abs(x - state["x"]) < 1e-12)

        return correction_about(pe.stages.iterate(again, {"x": update.prior.mean}, limit=3)["x"])


@attrs.frozen
class BothEnds:
    def recalibrate(self, update, correction):
        pair = pe.Moments.average([update.center, update.moments_at(update.corrected_mean(correction))])
        return attrs.evolve(pair, residual=pe.stages.triangularize(pair.residual, 0.1 * update.noise))


@attrs.frozen
class Volume:
    def resolve(self, update, correction):
        return update.outcome(correction, back_out=np.diagonal(update.whitened_report(correction)).prod() > 1)


@attrs.frozen
class Inflated:
    def resolve(self, update, correction):
        mean = update.prior.mean + update.prior.factor @ (correction.gain @ correction.innovation)
        factor = 1.01 * update.prior.factor @ update.whitened_report(correction)
        return pe.stages.Outcome(pe.stages.Belief(mean, factor), False)


@attrs.frozen
class Swing:
    measurement_std: float = 0.05

    def model(self):
        swing = pe.runge_kutta(lambda x: [x[1], -np.sin(x[0])], substeps=2)
        return pe.Model(swing, lambda x: np.sin(x[0]), 1e-4, self.measurement_std**2, states=["angle", "rate"])

    def scenario(self):
        return pe.Scenario(self.model(), true_start=[1.0, 0.0], prior=0.01, steps=8)

    def sample_setup(self, rng):
        return {"measurement_std": 10 ** rng.uniform(-2, -1)}


@pe.hookimpl
def probe_moment_rules():
    return {"users_graded": Graded, "users_tangent": Tangent, "users_secant": Secant}


@pe.hookimpl
def probe_gain_stages():
    return {"users_clipped": Clipped, "users_relinearized": Relinearized}


@pe.hookimpl
def probe_recalibration_stages():
    return {"users_both_ends": BothEnds}


@pe.hookimpl
def probe_back_out_stages():
    return {"users_volume": Volume, "users_inflated": Inflated}


@pe.hookimpl
def probe_system_models():
    return {"users_swing": Swing}
