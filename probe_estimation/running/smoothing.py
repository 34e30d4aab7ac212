"""Smoothing a filtered log: one pass backwards, or passes that linearise again about the smoothed track."""

import collections
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.config.base import FilterConfig
from probe_estimation.config.pipeline_config import PipelineConfig, kalman_of
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, leaves, mapped, rebuilt
from probe_estimation.core.errors import warn
from probe_estimation.estimators.kalman import Kalman
from probe_estimation.estimators.recursion import FilterStep, context_entries, initial_state
from probe_estimation.estimators.smoothing.relinearization import (
    AffineModel,
    Cost,
    EquivalentStep,
    Misfit,
    OnAffineModel,
    RelinearizeStep,
    Segment,
)
from probe_estimation.estimators.smoothing.rts import EPSILON, SmootherStep
from probe_estimation.model.equation import Step
from probe_estimation.model.switching import AnyModel, SwitchingModel
from probe_estimation.problem.binding import Equations
from probe_estimation.problem.scan import scan
from probe_estimation.rules import Extended
from probe_estimation.spaces.product import ProductSpace
from probe_estimation.stages import CenterGain, NoBackOut, NoRecalibration


@attrs.frozen
class Passes:
    """Runs recursions with these options of `scan`. Histories are (step + 1, ..., run), and in the order of time."""

    options: Mapping[str, Any]

    def forwards(self, step: Step, equations: Equations, state: Arrays, rows: Arrays, wanted: Iterable[str]) -> Arrays:
        """Return the histories of the wanted entries."""
        return scan(step, equations, state, rows, dict.fromkeys(wanted, float), **self.options).history

    def backwards(
        self, step: Step, equations: Equations, filtered: Belief, rows: Arrays, wanted: tuple[str, ...]
    ) -> Arrays:
        """Start from the last filtered belief, and give each step the filtered belief before it."""
        last = self.described(Belief(filtered.mean[-1], filtered.factor[-1]), (*Belief._fields, *wanted))
        rows = rows | {"mean": filtered.mean[:-1], "factor": filtered.factor[:-1]}
        history = self.forwards(step, equations, last, {name: values[::-1] for name, values in rows.items()}, wanted)
        return {name: values[::-1] for name, values in history.items()}

    @staticmethod
    def described(beliefs: Belief, wanted: Iterable[str]) -> Arrays:
        """Return what is wanted of beliefs whose last axis is the run."""
        products = {"covariance": "...ijr,...kjr->...ikr", "variance": "...ijr,...ijr->...ir"}
        return {
            name: np.einsum(products[name], beliefs.factor, beliefs.factor)
            if name in products
            else getattr(beliefs, name)
            for name in wanted
        }


def smoothable(pipeline: FilterConfig, model: AnyModel | None = None) -> PipelineConfig:
    """Return a pipeline, or refuse to smooth what has no smoother."""
    if not isinstance(pipeline, PipelineConfig):
        raise ValueError(f"smooth needs a Pipeline. A {type(pipeline).__name__} keeps no past: leave smooth out.")
    if isinstance(model, SwitchingModel):
        raise ValueError("smooth does not apply to a SwitchingModel. Leave it out, or smooth with one of the modes.")
    return pipeline


def smoothed(
    pipeline: PipelineConfig,
    equations: Equations,
    rows: Arrays,
    filtered: Arrays,
    wanted: tuple[str, ...],
    *,
    iterated: bool = False,
    **options: Any,
) -> Arrays:
    """Return histories of the smoothed ``mean``, ``factor``, ``covariance`` or ``variance``, as `wanted`.

    `rows` are those that the filter read, and `filtered` holds its histories of ``mean``, ``factor`` and
    ``gated``, and of ``rejected`` if there is one. The options are those of `scan`.
    """
    passes, beliefs = Passes(options), Belief(filtered["mean"], filtered["factor"])
    gated = filtered["gated"][1:] > 0
    used = ~np.isnan(rows["z"]).all(axis=1) & ~gated
    informed = np.logical_or.accumulate(used[::-1])[::-1]
    backwards = functools.partial(
        passes.backwards,
        SmootherStep(pipeline.prediction_rule, after_mixture=pipeline.mixture is not None),
        {"transition": equations["transition"]},
        beliefs,
        context_entries(rows) | {"informed": informed},
    )
    if not iterated:
        return backwards(wanted)

    # The steps after the last reading are a forecast. They are held still until the rest has settled.
    last = informed.sum(axis=0)
    track = _held_from(last, Belief(**backwards(Belief._fields)))
    left_out = filtered["rejected"][1:] > 0 if "rejected" in filtered else gated[:, None]
    measured = rows | {"z": np.where(left_out, np.nan, rows["z"]), "dt": rows["dt"] * informed}
    if equations["measurement"].equation.distributed and "noise" not in rows:
        q, before = rows["z"].shape[1], {"mean": beliefs.mean[:-1], "factor": beliefs.factor[:-1]}
        room = {"z": np.zeros((q, 1)), "noise": np.zeros((q, q, 1))}
        found = passes.forwards(EquivalentStep(kalman_of(pipeline)), equations, room, measured | before, room)
        measured |= {name: values[1:] for name, values in found.items()}
    track = refined(pipeline, equations, measured, Belief(beliefs.mean[0], beliefs.factor[0]), track, passes)
    if not informed.all():
        step = FilterStep(kalman_of(pipeline), gaps=False, repeated_times=True)
        start = initial_state(step.estimator, track.mean[-1], track.factor[-1], 0, ())
        ahead = context_entries(rows) | {"dt": rows["dt"] * ~informed}
        forecast = passes.forwards(step, {"transition": equations["transition"]}, start, ahead, Belief._fields)
        later = np.arange(len(track.mean))[:, None] > last
        track = Belief(
            np.where(later[:, None], forecast["mean"], track.mean),
            np.where(later[:, None, None], forecast["factor"], track.factor),
        )
    return passes.described(track, wanted)


def _held_from(last: Array, track: Belief) -> Belief:
    """Repeat each run's belief from its step `last` on."""
    steps = np.minimum(np.arange(len(track.mean))[:, None], last)
    return Belief(
        np.take_along_axis(track.mean, steps[:, None], axis=0),
        np.take_along_axis(track.factor, steps[:, None, None], axis=0),
    )


# The iterated smoother: damped Gauss-Newton steps on a whole track.
#
# Each step makes the model affine about the track, and filters and smooths that. With the EKF's rule the result is
# the maximum a posteriori track. With another rule it is that of the iterated posterior linearisation smoother.
# Every run of a batch is damped, and stops, on its own.

MAX_ITERATIONS, MAX_HALVINGS = 200, 14
# Where the model bends and fits badly, Gauss-Newton steps zigzag. After so many, they are extrapolated.
PATIENCE = 10
LEEWAY = 9  # An extrapolated iteration converges unevenly, so its steps may grow by this much before they are damped.
# Lengths of a step, in smoothed standard deviations. Below NEAR, the cost changes too little to judge a step by.
CONVERGED, NEAR, UNSETTLED = 1e-8, 1e-2, 0.5
SUFFICIENT = 0.25  # A step must bring this share of the fall in cost that the affine model promises.
LINEAR = Kalman(Extended(), Extended(), CenterGain(), NoRecalibration(), NoBackOut())


class Proposal(NamedTuple):
    """The affine model's smoothed steps from the track, their factors, and the cost that it promises for them."""

    steps: Array
    factors: Array
    cost: Array


@attrs.frozen(eq=False)
class Smoothing:
    """A log and its prior. Tracks are beliefs of shapes (step + 1, n, run) and (step + 1, n, n, run)."""

    step: RelinearizeStep
    equations: Equations
    rows: Arrays
    prior: Belief
    passes: Passes

    @property
    def space(self) -> ProductSpace:
        """The space of the states."""
        return self.equations["transition"].equation.states

    def affine(self, track: Belief, scale: Array) -> tuple[Belief, AffineModel]:
        """Return the prior and the model in terms of steps from the track."""
        before, after = (mapped(lambda values, cut=cut: values[cut], (track, scale)) for cut in (np.s_[:-1], np.s_[1:]))
        rows = self.rows | leaves(Segment(before[0], after[0], before[1], after[1]))
        blank = AffineModel.blank(len(self.space), self.rows["z"].shape[1])
        state = {name: values[..., None] for name, values in leaves(blank).items()}
        model = rebuilt(blank, self.passes.forwards(self.step, self.equations, state, rows, state))
        return self._prior_about(track.mean[0]), mapped(lambda values: values[1:], model)

    def _prior_about(self, start: Array) -> Belief:
        if not self.space.curved:
            return Belief(self.space.minus(self.prior.mean.T, start.T).T, self.prior.factor)
        runs = zip(start.T, self.prior.mean.T, np.moveaxis(self.prior.factor, -1, 0), strict=True)
        moved = [self.space.to_tangent(x, Belief(mean, factor)) for x, mean, factor in runs]
        return mapped(lambda *each: np.stack(each, axis=-1), *moved)

    def proposal(self, prior: Belief, model: AffineModel) -> Proposal:
        """Filter and smooth the affine model."""
        outputs = self.rows["z"].shape[1]
        rows = {name: self.rows[name] for name in ("u", "dt", "t")} | leaves(model)
        rows |= {"z": np.zeros((1, outputs, 1)), "informed": np.ones((1, 1))}
        state = initial_state(LINEAR, *prior, outputs, ("nis",))
        forwards, backwards = OnAffineModel(FilterStep(LINEAR, gaps=False)), OnAffineModel(SmootherStep(LINEAR.rule))
        found = self.passes.forwards(forwards, self.equations, state, rows, (*Belief._fields, "nis"))
        filtered = Belief(found["mean"], found["factor"])
        smoothed = self.passes.backwards(backwards, self.equations, filtered, rows, Belief._fields)
        return Proposal(smoothed["mean"], smoothed["factor"], found["nis"][1:].sum(axis=0) / 2)

    def moved(self, means: Array, steps: Array) -> Array:
        """Return the track that lies these steps away, within the model's bounds."""
        return self.space.confine(self.space.plus(means.mT, steps.mT)).mT


@np.errstate(all="ignore")  # A run that is not finite drops out, and its status has been reported.
def refined(
    pipeline: PipelineConfig, equations: Equations, rows: Arrays, prior: Belief, track: Belief, passes: Passes
) -> Belief:
    """Improve a smoothed track until it no longer moves."""
    smoothing = Smoothing(RelinearizeStep(pipeline.rule, pipeline.prediction_rule), equations, rows, prior, passes)
    runs = track.mean.shape[-1]
    active, share, length, penalty = np.ones(runs, bool), np.ones(runs), np.full(runs, np.inf), np.ones(runs)
    anderson = Anderson()
    for iteration in range(MAX_ITERATIONS):
        scale = _scale(track)
        affine = smoothing.affine(track, scale)
        proposal = smoothing.proposal(*affine)
        previous, length = length, np.where(active, _length(smoothing, track.mean, proposal.steps, scale), length)
        far = active & (length >= NEAR)
        share = np.where(
            far, 1.0, np.where(length < (1 + (iteration > PATIENCE) * LEEWAY) * previous, share, share / 2)
        )
        misfit = Misfit.of(*affine, scale)
        cost_after = functools.partial(_cost_after, smoothing, track, scale, misfit)
        if far.any():
            share, penalty = _line_search(cost_after, proposal, misfit(*affine), far, share, penalty)
        steps = share * proposal.steps
        if iteration >= PATIENCE:
            leap = anderson.step(proposal.steps, share, scale)
            short = _length(smoothing, track.mean, leap, scale) < 100 * length
            better = far.any() and cost_after(leap, penalty) < cost_after(steps, penalty)
            steps = np.where(np.where(far, better, short), leap, steps)
        anderson.remember(proposal.steps, steps)
        active &= np.isfinite(length)
        means = smoothing.moved(track.mean, steps)
        track = Belief(np.where(active, means, track.mean), np.where(active, proposal.factors, track.factor))
        active &= (length > CONVERGED) & (share > 0.5**MAX_HALVINGS)
        if not active.any():
            break
    if unsettled := np.count_nonzero(~(length < UNSETTLED) & np.isfinite(track.mean).all(axis=(0, 1))):
        warn(
            f"The iterated smoother did not settle in {unsettled} of {runs} run(s), and gives the best track that "
            "it reached. The track may lie on a bound, the model may not be smooth there, or the filter may have "
            "lost the track." + " Try the 'robust' preset." * (pipeline.mixture is None)
        )
    return track


def _cost_after(
    smoothing: Smoothing, track: Belief, scale: Array, misfit: Misfit, steps: Array, penalty: Array
) -> Array:
    """Return each run's cost at the track that lies these steps away."""
    found = misfit(*smoothing.affine(track._replace(mean=smoothing.moved(track.mean, steps)), scale))
    return found.squares + penalty * found.violation


def _line_search(
    cost_after: Callable[[Array, Array], Array],
    proposal: Proposal,
    now: Cost,
    searching: Array,
    share: Array,
    penalty: Array,
) -> tuple[Array, Array]:
    """Halve each run's step until its cost falls enough. Return the shares of the steps, and the penalties.

    Where the model has no noise, a track must obey it exactly. The cost then includes a penalty on the violation,
    which is raised until a full step promises a fall, as in sequential quadratic programming.
    """
    needed = 2 * (proposal.cost - now.squares) / now.violation
    penalty = np.where(searching & (now.violation > CONVERGED), np.fmax(penalty, needed), penalty)
    cost = now.squares + penalty * now.violation
    for _ in range(MAX_HALVINGS):
        promised = np.fmax(cost - proposal.cost, 0.0) * share
        searching = searching & ~(cost_after(share * proposal.steps, penalty) <= cost - SUFFICIENT * promised)
        if not searching.any():
            break
        share = np.where(searching, share / 2, share)
    return np.where(searching, 0.0, share), penalty


def _scale(track: Belief) -> Array:
    """Return each state's standard deviation, raised where it is too small to measure anything by."""
    deviations = np.linalg.norm(track.factor, axis=2)
    scale = np.fmax(deviations, np.fmax(1e-8 * np.abs(track.mean), 1e-8 * deviations.max(axis=0)))
    return np.where(scale > 0, scale, 1e-8)


def _length(smoothing: Smoothing, means: Array, steps: Array, scale: Array) -> Array:
    """Return each run's largest step in standard deviations, less what the bounds or rounding would undo."""
    taken = np.abs(smoothing.space.minus(smoothing.moved(means, steps).mT, means.mT)).mT
    return (np.maximum(taken - 4 * EPSILON * np.abs(means), 0.0) / scale).max(axis=(0, 1))


MEMORY = 8


class Anderson:
    """Remembers the latest steps that were proposed, and those that were taken."""

    def __init__(self) -> None:
        self._history = collections.deque[tuple[Array, Array]](maxlen=MEMORY)

    def remember(self, proposed: Array, taken: Array) -> None:
        """Note one iteration."""
        self._history.append((proposed, taken))

    def step(self, proposed: Array, share: Array, scale: Array) -> Array:
        """Return the step to the blend of the latest tracks whose proposal would be least, plus a share of that."""
        earlier, taken = (np.array(each) for each in zip(*self._history, strict=True))
        changes = np.diff([*earlier, proposed], axis=0)
        columns = np.nan_to_num(changes / scale).reshape(len(changes), -1, len(share)).T
        target = np.nan_to_num(proposed / scale).reshape(-1, len(share)).T
        weights = (np.linalg.pinv(columns, rtol=1e-8) @ target[..., None])[..., 0]
        return share * proposed - np.einsum("rm,msnr->snr", weights, taken + share * changes)
