"""A square-root ensemble Kalman filter.

The members' mean gets the Kalman gain K = C S^-1. With S = L L' and R = M M', their deviations get the smaller gain
C L'^-1 (L + M)^-1, which leaves them the Kalman filter's covariance, so no reading has to be perturbed.
"""

from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

import probe_estimation as pe

Belief, solve_lower, triangularize = pe.stages.Belief, pe.stages.solve_lower, pe.stages.triangularize
MAX_MEMBERS = 100_000


@attrs.frozen
class EnsembleFilter(pe.Filter):
    """A square-root ensemble filter, without localisation.

    Parameters
    ----------
    members : int, optional
        From 2 to 100,000. They must outnumber the directions in which the model's errors grow.
    inflation : float, optional
        The factor by which each update widens the ensemble. A small one needs about 1.02 to keep the track.
    seed : int, optional
        Of the first members and of the process noise.
    """

    members: int = attrs.field(
        default=100,
        validator=[attrs.validators.instance_of(int), attrs.validators.ge(2), attrs.validators.le(MAX_MEMBERS)],
    )
    inflation: float = attrs.field(default=1.0, converter=float, validator=attrs.validators.ge(1))
    seed: int = attrs.field(default=0, validator=[attrs.validators.instance_of(int), attrs.validators.ge(0)])

    def estimator(self, model: Any) -> "Ensemble":
        """Refuse a model that switches."""
        if isinstance(model, pe.SwitchingModel):
            raise ValueError("model is a SwitchingModel, and an ensemble has no modes. Use a Pipeline.")
        return Ensemble(self.members, self.inflation, self.seed)


class Members(NamedTuple):
    """The members, along the last axis of `points`. Until they are `drawn`, there is only the prior."""

    mean: Any
    factor: Any
    points: Any
    streams: Any
    drawn: Any


@attrs.frozen
class Ensemble(pe.estimators.Estimator[Members]):
    """The mathematics of `EnsembleFilter`."""

    count: int
    inflation: float
    seed: int
    bulky: ClassVar = ("points", "streams")

    def start(self, prior: pe.stages.Belief) -> Members:
        """Begin with the prior, from which the first step will draw."""
        return Members(
            *prior, np.zeros((len(prior.mean), self.count)), pe.estimators.seeded(self.seed, 2 * self.count), 0.0
        )

    def predict(self, transition: Any, state: Members, context: Any) -> tuple[Members, Any]:
        """Move each member with its own noise."""
        state = self._drawn(transition.states, state)
        streams, draws = self._normals(state, transition.noise_size)
        move = lambda member: transition.states.confine(transition.sample(*member, context))
        return state._replace(points=pe.estimators.across(move, (state.points, draws)), streams=streams), False

    def update(self, measurement: Any, state: Members, reading: Any) -> tuple[Members, pe.estimators.Findings]:
        """Move the mean and the deviations, each with its own gain."""
        space, state = measurement.states, self._drawn(measurement.states, state)
        mean, deviations = self._spread(space, state.points)
        expected, outputs, noise = self._expected(measurement, state, reading.context)
        outputs, noise = reading.masked(outputs), triangularize(reading.masked(noise))
        innovation = reading.masked(measurement.results.minus(reading.values, expected))

        spread = triangularize(outputs, noise)
        half = deviations @ solve_lower(spread, outputs).T  # C L'^-1
        gain = solve_lower(spread, half.T, transposed=True).T
        deviations = self.inflation * (deviations - half @ solve_lower(spread + noise, outputs))
        steps = (gain @ innovation)[:, None] + np.sqrt(self.count - 1) * deviations
        points = pe.estimators.across(lambda step: space.confine(space.plus(mean, step)), steps)
        judged = pe.estimators.nis_and_likelihood(innovation, spread)
        return state._replace(points=points), pe.estimators.Findings(reading.masked(innovation, np.nan), *judged, gain)

    def summarize(self, space: Any, state: Members) -> pe.stages.Belief:
        """Return the members' mean and covariance."""

        def of_members(_: Any) -> pe.stages.Belief:
            mean, deviations = self._spread(space, state.points)
            return Belief(mean, triangularize(deviations))

        return pe.estimators.when(state.drawn > 0, of_members, Belief(state.mean, state.factor))

    def expect(self, measurement: Any, state: Members, context: Any) -> pe.stages.Belief:
        """Return the moments of the members' readings, with the noise."""
        mean, *factors = self._expected(measurement, self._drawn(measurement.states, state), context)
        return Belief(mean, triangularize(*factors))

    def _normals(self, state: Members, rows: int) -> tuple[Any, Any]:
        """Draw centred noise. Mirrored pairs would halve the ensemble's rank, so only the first half is used."""
        streams, draws = pe.estimators.mirrored_normals(state.streams, rows, 2 * self.count)
        draws = draws[:, : self.count]
        return streams, draws - draws.sum(axis=1)[:, None] / self.count

    def _drawn(self, space: Any, state: Members) -> Members:
        def draw(state: Members) -> Members:
            streams, draws = self._normals(state, len(space))
            points = pe.estimators.across(lambda step: space.plus(state.mean, step), state.factor @ draws)
            return state._replace(points=points, streams=streams, drawn=1.0)

        return pe.estimators.when(state.drawn == 0, draw, state)

    def _expected(self, measurement: Any, state: Members, context: Any) -> tuple[Any, Any, Any]:
        """Return the mean and the deviations of the members' readings, and the factor of the noise."""
        values = pe.estimators.across(lambda x: measurement.value(x, context), state.points)
        noise = measurement.noise_factor(self._spread(measurement.states, state.points)[0], context)
        return *self._spread(measurement.results, values), noise

    def _spread(self, space: Any, points: Any) -> tuple[Any, Any]:
        """Return the mean, and deviations D with the covariance D D'. Steps from one member keep angles right."""
        steps = pe.estimators.across(lambda x: space.minus(x, points[:, 0]), points)
        center = steps.sum(axis=1) / self.count
        return space.plus(points[:, 0], center), (steps - center[:, None]) / np.sqrt(self.count - 1)
