"""The warnings that finished work owes its caller."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.data.log import Log
from probe_estimation.estimators.recursion import Status
from probe_estimation.model.equation import Context
from probe_estimation.model.runge_kutta import is_runge_kutta, step_notice
from probe_estimation.model.switching import AnyModel, is_continuous
from probe_estimation.problem.problem import Problem
from probe_estimation.spaces.space import Block

# Longer than the paper's simulations, in which shorter streaks are part of the method.
LONG_STREAK = 64
ENOUGH = 20  # With fewer readings than this, a share of them says too little.
ABSURD_NIS = 1000  # for each output, which is an error of some 30 standard deviations
MARGIN = 0.25  # An estimate is far outside its range when it is past an end by this share of the width.
SETTLING = 0.05  # The share of a log for which a filter may overshoot while it recovers from a poor prior.
SUSPECTS = (
    "Suspect first the units of the inputs, the measurements and the times (mA for A, ms for s), "
    "then their signs, and then the parameters."
)
INTEGRATION = (
    " Or the integration failed. Check that the solution does not blow up, and smooth any jump in the rate on "
    "which the state would chatter, as with tanh in place of sign. For a gap of very many cycles, raise step_limit."
)


def warn_of_status(worst_status: Array, place: str = "", model: AnyModel | None = None) -> None:
    """Warn of runs that turned non-finite, or whose moments were repaired. `place` says where they are."""

    def runs_with(status: Status) -> str:
        if not (count := np.count_nonzero(worst_status == status)):
            return ""
        return "The run" if worst_status.size == 1 else f"{count} of {worst_status.size} runs"

    if runs := runs_with(Status.NON_FINITE):
        warn(
            f"{runs} turned non-finite{place}, and status marks where. Check that the model and its noise are defined "
            "wherever the sigma points and probes reach, or narrow the prior."
            + (INTEGRATION if model and is_continuous(model) else "")
        )
    if runs := runs_with(Status.REPAIRED):
        warn(
            f"{runs} had an indefinite covariance from the moment rule repaired{place}, and status marks where. "
            "A rule without negative weights, such as 'ckf', avoids that."
        )


def warn_of_first_fault(worst_status: Array, status: Array, model: AnyModel, times: Array | None) -> None:
    """Warn of the worst status in a history of shape (step, run), and say where it first came."""
    if worst_status.any():
        step, run = np.unravel_index(np.argmax(status == worst_status.max()), status.shape)
        place = f"first at step {step}" + (f" of run {run}" if status.shape[1] > 1 else "")
        if times is not None and is_continuous(model):
            place += f", on the way to the time {np.broadcast_to(times, status.T.shape)[run, step]}"
        warn_of_status(worst_status, f" ({place})", model)


def warn_of_streak(longest: float, gate: float | None, place: str = "", rejected: float = 0.0) -> None:
    """Warn if a filter has stopped listening: for a streak of updates, or for the `rejected` share of a run."""
    if longest < LONG_STREAK and rejected > 0.5:
        warn(
            f"The gate rejected {rejected:.0%} of a run's readings{place}, so the estimate ignores most of them. "
            "Widen the gate, raise the noises, or widen the prior."
        )
    if longest >= LONG_STREAK:
        verb = "backed out of" if gate is None else "backed out of, or gated,"
        gate_cure = "" if gate is None else " If the gate rejected them, widen it or raise the process noise."
        warn(
            f"The filter {verb} {longest:.0f} updates in a row{place}, "
            "so its estimate ignores the measurements there. Use back_out='damped' or the 'robust' preset, "
            f"or narrow the prior.{gate_cure}"
        )


def warn_of_rejected(rejected: Array, z: Array, outputs: Sequence[str]) -> None:
    """Warn of the outputs that a gate by output has mostly rejected. Both arrays are (step, output, run)."""
    for name, counts, readings in zip(outputs, rejected.sum(axis=0), np.isfinite(z).sum(axis=0), strict=True):
        if (share := largest_share(counts, readings)) > 0.5:
            warn(
                f"The gate rejected {share:.0%} of a run's readings of {name}, so the estimate mostly ignores that "
                "output. Check its units and its sign, raise its noise, or widen the prior."
            )


def warn_of_zeros(z: Array, blocks: Iterable[Block]) -> None:
    """Warn of a vector that keeps dropping to zero and coming back to where it was. `z` is (step, output, run)."""
    for block in blocks:
        if block.size < 2 or (zero := np.asarray(~z[:, block.span].any(axis=1))).sum() < ENOUGH:
            continue
        values, zero = (each[..., zero.sum(axis=0).argmax()] for each in (z[:, block.span], zero))
        # A coarse sensor at rest also flickers about zero, but not on all of its axes at once.
        read = np.flatnonzero((np.abs(values) > 0).all(axis=1))
        sizes, changes = (np.linalg.norm(each, axis=1) for each in (values[read[1:]], np.diff(values[read], axis=0)))
        returns = (changes < sizes / 4)[np.diff(zero.cumsum()[read]) > 0]
        if returns.sum() >= max(ENOUGH, 0.8 * len(returns)):
            warn(
                f"{block.name} is zero on all its axes in {zero.sum():,} of {len(zero):,} rows, between readings that "
                "are far from zero. The filter takes the zeros for readings. If there was none, put NaN in their place."
            )


def largest_share(counts: Any, readings: Any) -> float:
    """Return the largest share of any run's readings that were counted, among the runs that have enough."""
    return float(np.max(counts * (readings >= ENOUGH) / np.maximum(readings, 1)))


def warn_of_nis(nis: Array, outputs: int) -> None:
    """Warn if most readings lie absurdly far from their predictions. `nis` is (step, run).

    A few runs of a large batch that have lost the track say nothing of the model, so it takes a tenth of them.
    """
    counts = (nis > ABSURD_NIS * outputs).sum(axis=0)
    if counts.any() and np.mean(counts > np.maximum(np.isfinite(nis).sum(axis=0), ENOUGH) / 2) >= 0.1:
        warn(
            f"The median NIS of a run is {np.nanmedian(nis[:, counts.argmax()]):.2g}, where about {outputs} is "
            "expected, so the filter's band cannot be trusted. Check the units, and that the noises are large "
            "enough for what the model leaves out. pe.diagnose(result) says more."
        )


def out_of_range(model: AnyModel, names: Sequence[str], estimate: Array) -> list[str]:
    """Describe each state that stays far outside its physical range. `estimate` is (..., step, state)."""
    found = []
    for name, (low, high) in model.ranges.items():
        values = estimate[..., list(names).index(name)]
        # A range with one end has no width, so that end's own size stands in for it.
        margin = MARGIN * (high - low if np.isfinite(high - low) else min(abs(low), abs(high)) or 1)
        far = (values < low - margin) | (values > high + margin)
        if far[..., -1].any() or (far.mean(axis=-1) > SETTLING).any():
            worst = values[far][np.abs(values[far] - np.clip(values[far], low, high)).argmax()]
            found.append(f"{name} reaches {worst:.4g}, far outside its physical range of {low:g} to {high:g}")
    return found


def warn_of_range(model: AnyModel, names: Sequence[str], estimate: Array) -> bool:
    """Warn of the states that `out_of_range` finds, and tell whether there were any."""
    if found := out_of_range(model, names, estimate):
        warn(f"The estimate of {' and of '.join(found)}. {SUSPECTS}")
    return bool(found)


# The mean and the standard deviations before it, its row, and its NIS.
TellingStep = tuple[Array, Array, Context, float]


def long_steps(problem: Problem, steps: Iterable[TellingStep]) -> dict[str, str]:
    """Return the warning, by its kind, that any of these steps calls for."""
    fixed = [bound.equation for bound in problem.equations.values() if is_runge_kutta(bound.source.function)]
    notices = (step_notice(each, *step) for step in (steps if fixed else ()) for each in fixed)
    return {"substeps": notice} if (notice := next(filter(None, notices), None)) else {}


def telling_steps(log: Log, found: Arrays) -> Iterable[TellingStep]:
    """Yield the first run's first step, its longest, and the one that ended in its most surprising reading."""
    means, rows = found["estimate"][:-1, :, 0], log.rows
    row = lambda name, k: rows[name][k % len(rows[name]), ..., 0][()]
    lengths = np.where(np.isfinite(means).all(axis=1), rows["dt"][:, 0], 0.0)
    surprises = np.where(lengths > 0, np.nan_to_num(found["nis"][1:, 0]), 0.0)
    for k in dict.fromkeys(int(each.argmax()) for each in (lengths > 0, lengths, surprises) if each.any()):
        if "covariance" in found or "variance" in found:
            variance = found["variance"][k, :, 0] if "variance" in found else found["covariance"][k, ..., 0].diagonal()
        else:
            variance = np.square(log.start["factor"][..., 0]).sum(axis=1)
        yield means[k], np.sqrt(variance), Context(row("u", k), row("dt", k), row("t", k)), surprises[k]
