"""The bootstrap particle filter, as an estimator."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, across, item_of, when
from probe_estimation.core.linalg import all_finite
from probe_estimation.core.trees import Tree, mapped
from probe_estimation.estimators.imm import MODE_PROBABILITY
from probe_estimation.estimators.kalman import fit
from probe_estimation.estimators.particles import cloud
from probe_estimation.estimators.particles.likelihood import Refusal, Weighed, bends_its_noise, weighed
from probe_estimation.estimators.particles.random_numbers import mirrored_normals, seeded, uniforms
from probe_estimation.estimators.protocol import Estimator, Findings, Reading
from probe_estimation.estimators.reports import Report, Reports
from probe_estimation.model.equation import Context, Equation
from probe_estimation.spaces.product import ProductSpace

SAMPLE_SIZE = {"effective_sample_size": Report("effective number of particles")}


class Cloud(NamedTuple):
    """Weighted particles, along the last axis. Until they are `drawn`, there is only the prior's mean and factor.

    `fewest` is the least effective sample size so far. `variety` is the most distinct values that each state has
    shown, and `depleted` marks the states that have since lost nearly all of them. `lost` is the largest weight of
    particles at which the model was not finite. The two entries about modes are None without a switching model.
    """

    mean: Array
    factor: Array
    points: Array
    weights: Array
    streams: Array
    effective_sample_size: Any
    fewest: Any
    variety: Array
    depleted: Array
    modes: Array | None
    mode_probability: Array | None
    drawn: Any = 0.0
    lost: Any = 0.0
    refusal: Any = float(Refusal.NONE)


@attrs.frozen(eq=False)
class Particles(Estimator[Cloud]):
    """Move each particle with its own noise, weigh it by the reading, and resample when few carry the weight.

    The random streams are part of the state, so a run gives the same numbers alone, in a batch and live.
    With `switching` and `initial`, each particle also has a mode.
    """

    count: int
    seed: int
    resample_below: float
    switching: Array | None = None
    initial: Array | None = None
    bulky: ClassVar[tuple[str, ...]] = ("points", "weights", "streams", "modes")

    @property
    def reports(self) -> Reports:
        """The effective sample size, and the probabilities of any modes."""
        return ({} if self.initial is None else MODE_PROBABILITY) | SAMPLE_SIZE

    def start(self, prior: Belief) -> Cloud:
        """Begin with the prior, from which the first step will draw."""
        n, size = len(prior.mean), float(self.count)
        room, streams = np.broadcast_to(0.0, (n, self.count)), seeded(self.seed, self.count)
        modes = None if self.initial is None else room[0]
        return Cloud(*prior, room, room[0], streams, size, size, np.zeros(n), np.zeros(n), modes, self.initial)

    def predict(self, transition: Any, state: Cloud, context: Context) -> tuple[Cloud, Any]:
        """Resample if that is due, let the modes switch, and move every particle."""
        equations = _each_mode(transition)
        space = equations[0].states
        state = self._drawn(space, state)
        state = when(state.effective_sample_size < self.resample_below * self.count, self._resampled, state)
        if self.switching is not None:
            state = self._switched(state, self.switching)
        streams, draws = mirrored_normals(state.streams, max(each.noise_size for each in equations), self.count)

        def move(particle: tuple[Array, Array, Any]) -> Array:
            x, own, mode = particle
            return space.confine(_in_mode(mode, equations, lambda f: f.sample(x, own[: f.noise_size], context)))

        state, points = _without_lost(state, across(move, (state.points, draws, state.modes)))
        return state._replace(points=points, streams=streams), False

    def update(self, measurement: Any, state: Cloud, reading: Reading) -> tuple[Cloud, Findings]:
        """Multiply the weights by the likelihoods. The innovation and the NIS use the cloud's first two moments."""
        equations = _each_mode(measurement)
        state, expected, found = self._weighed(equations, state, reading)
        bent = sum(np.where(bends_its_noise(h, state.points[:, 0], reading), 1.0, 0.0) for h in equations)
        refusal = np.where(bent, float(Refusal.NOT_GAUSSIAN), np.where(found.singular, float(Refusal.SINGULAR), 0.0))
        weights, log_likelihood = cloud.posterior(state.weights, found.log_likelihood)
        state = _reweighted(state, np.where(refusal, state.weights, weights))

        innovation = reading.masked(equations[0].results.minus(reading.values, expected.mean))
        nis, no_gain = fit(innovation, expected.factor)[0], np.full((len(state.mean), len(innovation)), np.nan)
        findings = Findings(reading.masked(innovation, np.nan), nis, log_likelihood, no_gain)
        return state._replace(refusal=np.fmax(state.refusal, refusal)), findings

    def summarize(self, space: ProductSpace, state: Cloud) -> Belief:
        """Return the cloud's mean and covariance."""
        prior = Belief(state.mean, state.factor)
        return when(state.drawn > 0, lambda _: cloud.moments(space, state.points, state.weights), prior)

    def expect(self, measurement: Any, state: Cloud, context: Context) -> Belief:
        """Return the moments of the readings that the particles expect."""
        equations = _each_mode(measurement)
        return self._weighed(equations, state, Reading(np.zeros(len(equations[0].results)), None, context))[1]

    def _drawn(self, space: ProductSpace, state: Cloud) -> Cloud:
        def draw(state: Cloud) -> Cloud:
            streams, draws = mirrored_normals(state.streams, len(space), self.count)
            points = across(lambda own: space.confine(space.plus(state.mean, state.factor @ own)), draws)
            state = state._replace(points=points, weights=self._even_weights(), streams=streams, drawn=1.0)
            return state if self.initial is None else self._switched(state, self.initial[None])

        return when(state.drawn == 0, draw, state)

    def _even_weights(self) -> Array:
        return np.full(self.count, 1 / self.count)

    def _resampled(self, state: Cloud) -> Cloud:
        streams, offsets = uniforms(state.streams, 1)
        chosen, variety = cloud.systematic(state.weights, offsets[0, 0]), cloud.variety(state.points)
        # Neighbours are often copies of one particle. They go to the two halves, whose noises have opposite signs.
        particles, order = (state.points.T, state.modes), np.concatenate([chosen[::2], chosen[1::2]])
        points, modes = across(lambda k: item_of(particles, k), order)
        return state._replace(
            points=points,
            modes=modes,
            weights=self._even_weights(),
            streams=streams,
            effective_sample_size=float(self.count),
            variety=np.fmax(state.variety, variety),
            depleted=np.where(variety < state.variety / 8, 1.0, state.depleted),
        )

    def _switched(self, state: Cloud, chances: Array) -> Cloud:
        """Draw each particle's next mode from the row of chances of its present one."""
        (streams, draws), limits = uniforms(state.streams, 4), chances.cumsum(axis=1)[:, :-1]

        def switch(particle: tuple[Any, Any]) -> Any:
            mode, draw = particle
            return _in_mode(mode, limits, lambda row: np.where(draw >= row, 1.0, 0.0).sum())

        modes = across(switch, (state.modes, draws.ravel()[: self.count]))
        return _reweighted(state._replace(modes=modes, streams=streams), state.weights)

    def _weighed(
        self, equations: tuple[Equation, ...], state: Cloud, reading: Reading
    ) -> tuple[Cloud, Belief, Weighed]:
        """Return the cloud less any lost particles, the reading that it expects, and how each particle fits."""
        state = self._drawn(equations[0].states, state)
        shared = len(equations) == 1 and not equations[0].noise_varies

        def weigh(particle: tuple[Array, Any]) -> Weighed:
            x, mode = particle
            found = _in_mode(mode, equations, lambda h: weighed(h, x, reading))
            return found._replace(covariance=None, singular=None) if shared else found

        found = across(weigh, (state.points, state.modes))
        state, values = _without_lost(state, found.value, found.log_likelihood)
        if shared:
            _, noise, singular, _ = weighed(equations[0], state.points[:, 0], reading)
        else:
            average = lambda each: np.where(state.weights > 0, each, 0.0) @ state.weights
            noise, singular = average(found.covariance), average(found.singular)
        expected = cloud.moments(equations[0].results, values, state.weights, noise)
        return state, expected, found._replace(singular=singular > 0)


def _each_mode(equations: Any) -> tuple[Equation, ...]:
    return equations if isinstance(equations, tuple) else (equations,)


def _in_mode(mode: Any, choices: Any, function: Callable[[Any], Tree]) -> Tree:
    """Apply a function to the choice of a particle's mode. All are worked out, since neighbours share a register."""
    chosen = function(choices[0])
    for k in range(1, len(choices)):
        chosen = mapped(lambda new, old, k=k: np.where(mode == k, new, old), function(choices[k]), chosen)
    return chosen


def _reweighted(state: Cloud, weights: Array) -> Cloud:
    size = 1 / (weights @ weights)
    if state.mode_probability is not None:
        members = np.where(state.modes == np.arange(len(state.mode_probability))[:, None], 1.0, 0.0)
        state = state._replace(mode_probability=members @ weights)
    return state._replace(weights=weights, effective_sample_size=size, fewest=np.fmin(state.fewest, size))


def _without_lost(state: Cloud, values: Array, *log_likelihoods: Array) -> tuple[Cloud, Array]:
    """Take the weight from particles whose values are not finite, and give them zeros."""

    def drop(before: tuple[Cloud, Array]) -> tuple[Cloud, Array]:
        # A likelihood of zero is no fault of the model's, so only NaN counts there.
        kept = np.isfinite(values.sum(axis=0) + sum(np.minimum(np.abs(each), 1.0) for each in log_likelihoods))
        weights = np.where(kept, state.weights, 0.0)
        lighter = state._replace(lost=np.fmax(state.lost, 1 - weights.sum()))
        return _reweighted(lighter, weights / weights.sum()), np.where(kept, values, 0.0)

    return when(np.logical_not(all_finite(values, *log_likelihoods)), drop, (state, values))
