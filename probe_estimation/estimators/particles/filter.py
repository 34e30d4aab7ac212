"""The particle filter, as an estimator."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from probe_estimation.core.belief import Belief, nis_and_likelihood
from probe_estimation.core.control import Array, Tree, across, item_of, iterate, mapped, when
from probe_estimation.core.linalg import all_finite, reciprocal
from probe_estimation.core.random_numbers import mirrored_normals, seeded, uniforms
from probe_estimation.estimators.imm import MODE_PROBABILITY
from probe_estimation.estimators.particles import cloud, tempering
from probe_estimation.estimators.particles.likelihood import Refusal, Weighed, bends_its_noise, weighed
from probe_estimation.estimators.protocol import Estimator, Findings, Reading, Report, Reports
from probe_estimation.model.equation import Context, Equation
from probe_estimation.spaces.product import ProductSpace

SAMPLE_SIZE = {"effective_sample_size": Report("effective number of particles")}

# One reading outside this gate may be an outlier. So many in a row mean that the particles have lost the truth.
WIDE_GATE, ASTRAY = 1 - 1e-9, 2


class Cloud(NamedTuple):
    """Weighted particles, along the last axis. Until they are `drawn`, there is only the prior's mean and factor.

    The two entries about modes are None without a switching model. `ancestors` labels the families of `cloud.clumps`.

    The rest is for warnings. `fewest` is the least effective sample size so far, and `depleted` marks the states in
    which the cloud has been a few clumps. `misses` counts the readings in a row that lay far outside the cloud, until
    it reaches `ASTRAY`. `lost` is the largest weight of particles at which the model was not finite.
    """

    mean: Array
    factor: Array
    points: Array
    weights: Array
    log_weights: Array
    ancestors: Array
    modes: Array | None
    mode_probability: Array | None
    streams: Array
    effective_sample_size: Any
    fewest: Any
    depleted: Array
    drawn: Any = 0.0
    misses: Any = 0.0
    lost: Any = 0.0
    refusal: Any = float(Refusal.NONE)


@attrs.frozen(eq=False)
class Particles(Estimator[Cloud]):
    """Move each particle with its own noise, weigh it by the reading, and resample when few carry the weight.

    The random streams are part of the state, so a run gives the same numbers alone, in a batch and live.
    With `switching` and `initial`, each particle also has a mode. If it is `tempered`, a sharp reading is taken
    in a share at a time, and every resampling is followed by a jitter.
    """

    count: int
    seed: int
    resample_below: float
    switching: Array | None = None
    initial: Array | None = None
    tempered: bool = False
    bulky: ClassVar[tuple[str, ...]] = ("points", "weights", "log_weights", "ancestors", "streams", "modes")

    @property
    def reports(self) -> Reports:
        """The effective sample size, and the probabilities of any modes."""
        return ({} if self.initial is None else MODE_PROBABILITY) | SAMPLE_SIZE

    def start(self, prior: Belief) -> Cloud:
        """Begin with the prior, from which the first step will draw."""
        n, size = len(prior.mean), float(self.count)
        room, streams = np.broadcast_to(0.0, (n, self.count)), seeded(self.seed, self.count)
        modes = None if self.initial is None else room[0]
        logs, ancestors = np.broadcast_to(np.nan, self.count), np.arange(size)
        return Cloud(*prior, room, room[0], logs, ancestors, modes, self.initial, streams, size, size, np.zeros(n))

    def predict(self, transition: Any, state: Cloud, context: Context) -> tuple[Cloud, Any]:
        """Resample if that is due, let the modes switch, and move every particle."""
        equations = _each_mode(transition)
        space = equations[0].states
        state = self._drawn(space, state)
        due = state.effective_sample_size < self.resample_below * self.count
        state = when(due, lambda state: self._resampled(space, state), state)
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
        fits, taken = np.where(refusal, 0.0, found.log_likelihood), 0.0
        if self.tempered:
            state, fits, taken = self._tempered(equations, state, reading, fits)
        state, log_likelihood = _conditioned(state, fits)
        state = self._surveyed(equations[0].states, state)

        innovation = reading.masked(equations[0].results.minus(reading.values, expected.mean))
        nis = nis_and_likelihood(innovation, expected.factor)[0]
        no_gain = np.full((len(state.mean), len(innovation)), np.nan)
        findings = Findings(reading.masked(innovation, np.nan), nis, taken + log_likelihood, no_gain)
        # A noise with a distribution of its own may well give such readings.
        gaussian = not any(h.distributions(state.points[:, 0], reading.context) for h in equations)
        missed = gaussian and np.logical_and(refusal == 0, reading.outside_gate(WIDE_GATE, nis))
        misses = np.where(state.misses < ASTRAY, np.where(missed, state.misses + 1, 0.0), state.misses)
        return state._replace(refusal=np.fmax(state.refusal, refusal), misses=misses), findings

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
            state = self._evened(state._replace(points=points, streams=streams, drawn=1.0))
            return state if state.mode_probability is None else self._switched(state, state.mode_probability[None])

        state = when(state.drawn == 0, draw, state)
        # A live filter that an earlier release pickled has weights, but not their logs.
        return when(np.isnan(state.log_weights[0]), lambda old: old._replace(log_weights=np.log(old.weights)), state)

    def _evened(self, state: Cloud) -> Cloud:
        weights, logs = np.full(self.count, 1 / self.count), np.full(self.count, -np.log(self.count))
        return state._replace(weights=weights, log_weights=logs, effective_sample_size=float(self.count))

    def _resampled(self, space: ProductSpace, state: Cloud) -> Cloud:
        streams, offsets = uniforms(state.streams, 1)
        chosen = cloud.systematic(state.weights, offsets[0, 0])
        # Neighbours are often copies of one particle. They go to the two halves, whose noises have opposite signs.
        particles, order = (state.points.T, state.modes, state.ancestors), np.concatenate([chosen[::2], chosen[1::2]])
        points, modes, ancestors = across(lambda k: item_of(particles, k), order)
        if self.tempered:
            spreads = [cloud.moments(space, state.points, weights) for weights in _weights_by_mode(state)]
            streams, draws = mirrored_normals(streams, len(space), self.count)

            def jitter(particle: tuple[Array, Array, Any]) -> Array:
                x, own, mode = particle
                return tempering.jittered(space, x, own, _in_mode(mode, spreads, lambda same: same), self.count)

            points = across(jitter, (points, draws, modes))
        return self._evened(state._replace(points=points, modes=modes, ancestors=ancestors, streams=streams))

    def _tempered(
        self, equations: tuple[Equation, ...], state: Cloud, reading: Reading, fits: Array
    ) -> tuple[Cloud, Array, Any]:
        """Take in shares of a reading, until the rest can be taken whole. `fits` are the particles' log-likelihoods.

        Return the cloud, the log-likelihoods of the rest, and the part of the reading's that has been taken.
        """

        def take_share(now: tuple[Cloud, Array, Any, Any]) -> tuple[tuple[Cloud, Array, Any, Any], Any]:
            state, fits, taken, left = now
            share = tempering.largest_share(state.log_weights, fits)
            state, log_likelihood = _conditioned(state, share * fits)
            state, _, found = self._weighed(equations, self._resampled(equations[0].states, state), reading)
            left = left * (1 - share)
            fits = left * found.log_likelihood
            done = np.logical_not(tempering.too_sharp(state.log_weights, fits))
            return (state, fits, taken + log_likelihood, left), done

        due = tempering.too_sharp(state.log_weights, fits)
        return iterate(take_share, (state, fits, 0.0, 1.0), limit=tempering.STAGES, start=due)[:3]

    def _surveyed(self, space: ProductSpace, state: Cloud) -> Cloud:
        """Look for clumps whenever the weights have grown uneven. Once few families are left, found new ones."""

        def survey(known: tuple[Array, Array]) -> tuple[Array, Array]:
            few, apart = cloud.clumps(space, state.points, state.weights, known[0])
            return np.where(few, np.arange(float(self.count)), known[0]), np.fmax(known[1], apart)

        due = state.effective_sample_size < max(self.resample_below, 0.5) * self.count
        ancestors, depleted = when(due, survey, (state.ancestors, state.depleted))
        return state._replace(ancestors=ancestors, depleted=depleted)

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


def _weights_by_mode(state: Cloud) -> list[Array]:
    """Return each mode's own weights, which sum to one."""
    if state.mode_probability is None:
        return [state.weights]
    shares = enumerate(state.mode_probability)
    return [np.where(state.modes == k, state.weights, 0.0) * reciprocal(share) for k, share in shares]


def _conditioned(state: Cloud, log_likelihoods: Array) -> tuple[Cloud, Any]:
    weights, logs, log_likelihood = cloud.reweighed(state.log_weights, log_likelihoods)
    return _reweighted(state._replace(log_weights=logs), weights), log_likelihood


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
        lighter, log_share = _conditioned(state, np.where(kept, 0.0, -np.inf))
        return lighter._replace(lost=np.fmax(state.lost, 1 - np.exp(log_share))), np.where(kept, values, 0.0)

    return when(np.logical_not(all_finite(values, *log_likelihoods)), drop, (state, values))
