"""The bootstrap particle filter, as an estimator. It works on numbers, not in a trace."""

import functools
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from probe_estimation.core.control import Array, State
from probe_estimation.core.equation import Context, Equation
from probe_estimation.core.gaussian import Belief
from probe_estimation.core.linalg import solve_lower, triangularize
from probe_estimation.core.product import ProductSpace
from probe_estimation.filtering import cloud
from probe_estimation.filtering.estimator import Findings, Reading
from probe_estimation.filtering.gaussian_sum import posterior
from probe_estimation.filtering.likelihood import weighed
from probe_estimation.filtering.particle_steps import Lanes, MoveStep

UNDERFLOW = 1e-200


class Cloud(NamedTuple):
    """Weighted particles, along the last axis. Until the first `draw`, there is only the prior's mean and factor.

    `fewest` is the least effective sample size so far. `variety` is the most distinct values that each state has
    shown, and `depleted` marks the states that have since lost nearly all of them. `lost` is the largest weight of
    particles at which the model was not finite. The two entries about modes are None without a switching model.
    """

    mean: Array
    factor: Array
    points: Array
    weights: Array
    draw: Any
    effective_sample_size: Any
    fewest: Any
    variety: Array
    depleted: Array
    lost: Any
    modes: Array | None
    mode_probability: Array | None


@attrs.frozen(eq=False)
class Particles:
    """Move each particle with its own noise, weigh it by the reading, and resample when few carry the weight.

    The random numbers depend only on the seed and on how many were drawn before, so a run gives the same
    numbers alone, in a batch and live. With `switching` and `initial`, each particle also has a mode.
    """

    count: int
    seed: int
    resample_below: float
    lanes: Lanes
    switching: Array | None = None
    initial: Array | None = None
    traces: ClassVar[bool] = False
    bulky: ClassVar[tuple[str, ...]] = ("points", "weights", "modes")

    def start(self, prior: Belief) -> Cloud:
        """Begin with the prior, from which the first step will draw."""
        n, count = len(prior.mean), float(self.count)
        room = _room(n, self.count)
        modes = None if self.initial is None else room[0]
        return Cloud(*prior, room, room[0], 0.0, count, count, np.zeros(n), np.zeros(n), 0.0, modes, self.initial)

    def predict(self, transition: Any, state: Cloud, context: Context) -> tuple[Cloud, Any]:
        """Resample if that is due, let the modes switch, and move every particle."""
        equations = _each_mode(transition)
        state = self._drawn(equations[0].states, state)
        generator = cloud.stream(self.seed, int(state.draw))
        if state.effective_sample_size < self.resample_below * self.count:
            state = self._resampled(state, generator)
        if self.switching is not None:
            state = _with_modes(state, self.switching[np.asarray(state.modes, int)], generator)

        def move(equation: Equation) -> State:
            draws = cloud.mirrored_normals(generator, equation.noise_size, self.count)
            return self.lanes(MoveStep(), equation, context, {"point": state.points, "draws": draws}, {})

        moved = _by_mode(state, [move(equation) for equation in equations])["moved"]
        state, points = _without_lost(state, moved)
        return state._replace(points=points, draw=state.draw + 1), False

    def update(self, measurement: Any, state: Cloud, reading: Reading) -> tuple[Cloud, Findings]:
        """Multiply the weights by the likelihoods. The innovation and the NIS use the cloud's first two moments."""
        state, expected, log_likelihoods = self._weighed(measurement, state, reading)
        innovation = reading.masked(_each_mode(measurement)[0].results.minus(reading.values, expected.mean))
        spread = expected.factor if reading.present is None else triangularize(reading.masked(expected.factor))
        nis = np.square(solve_lower(spread, innovation)).sum()
        weights, log_likelihood = _posterior(state.weights, log_likelihoods)
        no_gain = np.full((len(state.mean), len(innovation)), np.nan)
        found = Findings(reading.masked(innovation, np.nan), nis, log_likelihood, no_gain)
        return _reweighted(state, weights), found

    def summarize(self, space: ProductSpace, state: Cloud) -> Belief:
        """Return the cloud's mean and covariance."""
        return cloud.moments(space, state.points, state.weights) if state.draw else Belief(state.mean, state.factor)

    def expect(self, measurement: Any, state: Cloud, context: Context) -> Belief:
        """Return the moments of the readings that the particles expect."""
        nothing = np.full(len(_each_mode(measurement)[0].results), np.nan)
        return self._weighed(measurement, state, Reading(nothing, nothing == 0, context))[1]

    def _drawn(self, space: ProductSpace, state: Cloud) -> Cloud:
        if state.draw:
            return state
        generator = cloud.stream(self.seed, 0)
        steps = state.factor @ cloud.mirrored_normals(generator, len(space), self.count)
        points = space.confine(space.plus(np.broadcast_to(state.mean, steps.T.shape), steps.T)).T
        state = state._replace(points=points, weights=self._even_weights(), draw=1.0)
        return state if self.initial is None else _with_modes(state, self.initial[None], generator)

    def _even_weights(self) -> Array:
        return np.full(self.count, 1 / self.count)

    def _resampled(self, state: Cloud, generator: np.random.Generator) -> Cloud:
        chosen, variety = cloud.systematic(state.weights, generator.random()), cloud.variety(state.points)
        return state._replace(
            points=state.points.take(chosen, axis=1, mode="clip"),
            modes=None if state.modes is None else state.modes.take(chosen, mode="clip"),
            weights=self._even_weights(),
            effective_sample_size=float(self.count),
            variety=np.maximum(state.variety, variety),
            depleted=np.maximum(state.depleted, variety < state.variety / 8),
        )

    def _weighed(self, measurement: Any, state: Cloud, reading: Reading) -> tuple[Cloud, Belief, Array]:
        """Return the cloud less any lost particles, the reading that it expects, and each one's log-likelihood."""
        equations = _each_mode(measurement)
        state = self._drawn(equations[0].states, state)
        found = _by_mode(state, [weighed(self.lanes, equation, state.points, reading) for equation in equations])
        state, values = _without_lost(state, found["value"], found["log_likelihood"])
        noises = found["covariance"]
        noise = noises[..., 0] if noises.shape[-1] == 1 else np.nan_to_num(noises) @ state.weights
        return state, cloud.moments(equations[0].results, values, state.weights, noise), found["log_likelihood"]


@functools.lru_cache(maxsize=16)
def _room(n: int, count: int) -> Array:
    """Return zeros that take no memory, since `start` is also called at each step to learn the state's form."""
    return np.broadcast_to(0.0, (n, count))


def _posterior(weights: Array, log_likelihoods: Array) -> tuple[Array, Any]:
    """Apply Bayes' rule, in as few passes over the particles as will do."""
    best = log_likelihoods.max()
    products = log_likelihoods - best
    np.exp(products, out=products)
    products *= weights
    if not (total := products.sum()) > UNDERFLOW:  # The likeliest particle had next to no weight, or is lost.
        return posterior(weights, log_likelihoods)
    products *= 1 / total
    return products, best + np.log(total)


def _each_mode(equations: Any) -> tuple[Equation, ...]:
    return equations if isinstance(equations, tuple) else (equations,)


def _by_mode(state: Cloud, found: list[State]) -> State:
    """Give each particle what its own mode found."""
    if state.modes is None:
        return found[0]
    return {name: np.choose(state.modes.astype(int), [each[name] for each in found]) for name in found[0]}


def _with_modes(state: Cloud, chances: Array, generator: np.random.Generator) -> Cloud:
    """Draw each particle's mode from its row of chances."""
    passed = generator.random((len(state.weights), 1)) >= chances.cumsum(axis=1)[:, :-1]
    return _reweighted(state._replace(modes=passed.sum(axis=1, dtype=float)), state.weights)


def _reweighted(state: Cloud, weights: Array) -> Cloud:
    size = 1 / (weights @ weights)
    if state.modes is not None and state.mode_probability is not None:
        shares = np.bincount(state.modes.astype(int), weights, minlength=len(state.mode_probability))
        state = state._replace(mode_probability=shares)
    return state._replace(weights=weights, effective_sample_size=size, fewest=np.fmin(state.fewest, size))


def _without_lost(state: Cloud, values: Array, checked: Array | float = 0.0) -> tuple[Cloud, Array]:
    """Take the weight from particles whose values are not finite, and give them another's values."""
    if np.isfinite(values.sum() + np.sum(checked)):
        return state, values
    kept = np.isfinite(values).all(axis=0) & ~np.isnan(checked)
    weights = np.where(kept, state.weights, 0.0)
    state = _reweighted(state._replace(lost=np.fmax(state.lost, 1 - weights.sum())), weights / weights.sum())
    return state, np.where(kept, values, values[:, [np.argmax(kept)]])
