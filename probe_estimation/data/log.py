"""The data of one call, checked and laid out for an engine: one log, or a batch of them."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

from probe_estimation.compiler.layout import Arrays, one_run
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array
from probe_estimation.data.missing_inputs import settled_inputs
from probe_estimation.data.noise import refuse_needed_gaps
from probe_estimation.model.equation import Context, Equation
from probe_estimation.model.flow.equation import Flow
from probe_estimation.model.switching import AnyModel


@attrs.frozen(eq=False, slots=False)
class Log:
    """Measurements, inputs, times and a prior that are known to fit together.

    `rows` holds ``u``, ``dt`` and ``t``, the readings ``z``, and any factors of their own ``noise``. Each is
    (step, ..., run), where a length of 1 stands for "the same throughout".
    """

    rows: Arrays
    steps: int
    times: Array | None = None  # (step + 1,), or (run, step + 1), as the user counts them; the first is the prior's
    batched: bool = False
    start: Arrays = attrs.Factory(dict)  # The state at step 0: its mean and factor, and any more that is known.
    indexes: tuple[pd.Index, ...] = ()  # The labels of the rows: one index for all runs, or one for each.
    run_labels: Array | None = None
    lengths: Array | None = None  # How many steps of each run are real, if any is padded.

    @functools.cached_property
    def runs(self) -> int:
        """The number of runs."""
        return max(each.shape[-1] for each in (*self.rows.values(), *self.start.values()))

    @functools.cached_property
    def gaps(self) -> bool:
        """Whether any reading is missing."""
        return bool(np.isnan(self.rows["z"]).any())

    @functools.cached_property
    def repeats_times(self) -> bool:
        """Whether any row has dt = 0, and so only updates."""
        return not self.rows["dt"].all()

    @property
    def prior(self) -> Belief:
        """The first finite belief at step 0, at which a model can be checked."""
        mean, factor = self.start["mean"], self.start["factor"]
        run = np.isfinite(mean).all(axis=0).argmax()
        return Belief(mean[:, run], factor[..., run % factor.shape[-1]])

    def contexts(self) -> list[Context]:
        """Return a few rows from across the log, to check a model with."""
        u, dt, t = (self.rows[name] for name in ("u", "dt", "t"))
        # No prediction is made with dt = 0, so a model need not be defined there.
        first = int(np.argmax(dt[:, 0] > 0))
        chosen = [first, (first + self.steps) // 2, self.steps - 1]
        return [
            Context(self._known(u[k % len(u), :, 0]), dt[k % len(dt), 0] or dt.max() or 1.0, t[k, 0]) for k in chosen
        ]

    def _known(self, u: Array) -> Array:
        """Put an input's largest value in the place of NaN."""
        absent = np.isnan(u)
        return np.where(absent, np.nan_to_num(np.fmax.reduce(self.rows["u"], (0, 2)), nan=1), u) if absent.any() else u

    def with_rows(self, **rows: Array) -> "Log":
        """Return a copy with some row entries added or replaced."""
        return attrs.evolve(self, rows=self.rows | rows)

    def with_models(self, models: Sequence[AnyModel]) -> Iterator[tuple[AnyModel, "Log"]]:
        """Pair one model with the whole log, or each of several with its own run."""
        for run, model in enumerate(models):
            yield (
                model,
                Log(one_run(self.rows, run), self.steps, start=one_run(self.start, run)) if models[1:] else self,
            )

    def check_outputs(self, outputs: Sequence[str]) -> None:
        """Refuse readings that are not a model's outputs."""
        if (columns := self.rows["z"].shape[1]) != len(outputs):
            raise ValueError(
                f"measurements has {self.steps} row(s) of {columns}, but the model has "
                f"{len(outputs)} output(s): {list(outputs)}. Give shape (step, {len(outputs)}). "
                f"For a batch, give (run, step, {len(outputs)}), or a list of logs of shape (step, {len(outputs)})."
            )

    def settled(self, equations: Mapping[str, Equation]) -> "Log":
        """Refuse a NaN input or noise that its row uses, and put numbers where any other NaN would spread.

        This also adds what a continuous model needs to know of the time between the rows.
        """
        rows, log = self.rows, self.between_rows(equations)
        if "noise" in rows and np.isnan(rows["noise"]).any():
            refuse_needed_gaps(equations, self.prior.mean, self.contexts()[0], rows["noise"], np.isnan(rows["z"]))
            log = log.with_rows(noise=np.nan_to_num(rows["noise"]))
        if np.isnan(rows["u"]).any():
            log = log.with_rows(u=settled_inputs(equations, self.prior.mean, rows, np.isnan(rows["z"])))
            if (before := log.rows.get("u_before")) is not None:
                log = log.with_rows(u_before=np.where(np.isnan(before), log.rows["u"], before))
        return log

    def between_rows(self, equations: Mapping[str, Equation]) -> "Log":
        """Add the entries of `holds.between_rows`, unless the log has its own."""
        added = between_rows(self.rows, equations.values())
        return self.with_rows(**added | self.rows) if added else self

    def blank_stand_ins(self, found: Arrays) -> None:
        """Clear, in place, what was predicted of missing readings from the numbers that `settled` put in."""
        means = found.keys() & {"predicted_measurement", "horizon_measurement"}
        covariances = found.keys() & {"innovation_covariance", "horizon_covariance"}
        if not (means or covariances) or not self.gaps:
            return
        missing = np.isnan(self.rows["z"])
        filled = np.isnan(self.rows["u"]).any(axis=1, keepdims=True) & ~missing.all(axis=1, keepdims=True)
        without_noise = "noise" in self.rows and np.isnan(self.rows["noise"].sum(axis=(1, 2)))[:, None]
        unknown = missing & (filled | without_noise)
        for name in means | covariances:
            blank = missing & filled if name in means else unknown[:, None] | unknown[:, :, None]
            np.copyto(found[name][1:], np.nan, where=blank[:, None] if name.startswith("horizon") else blank)


EVEN = 1e-10  # Steps that differ by less than this share are of one length, as those between 0.1 k and 0.1 (k + 1) are.


def between_rows(rows: Arrays, equations: Iterable[Equation]) -> Arrays:
    """Return the further row entries that these equations can use: ``u_before`` and ``even_dt``, as in `Context`."""
    flows, found = [each for each in equations if isinstance(each, Flow)], {}
    if rows["u"].size and any(flow.integration.hold != "backward" for flow in flows):
        found["u_before"] = inputs_before(rows["u"])
    if len(dt := rows["dt"]) > 1 and any(flow.form.links is not None for flow in flows):
        mean = dt.sum(axis=0) / np.maximum(np.count_nonzero(dt, axis=0), 1)
        if ((dt == 0) | (np.abs(dt - mean) <= EVEN * mean)).all():
            found["even_dt"] = mean[None, None]
    return found


def inputs_before(u: Array, earlier: Array | None = None) -> Array:
    """Return the latest input before each row, for u of shape (step, input, run). NaN changes nothing.

    `earlier`, of shape (input, run), came before the first row. Where nothing did, a row's own input stands in.
    """
    first = np.full(u.shape[1:], np.nan) if earlier is None else earlier
    runs = max(first.shape[-1], u.shape[-1])
    before = _latest_known(np.concatenate([np.broadcast_to(x, (*x.shape[:-1], runs)) for x in (first[None], u[:-1])]))
    return np.where(np.isnan(before), u, before)


def held_inputs(u: Array, runs: int) -> Array:
    """Return the latest input at steps 0 to N, shape (step + 1, input, run). At step 0 there is none."""
    known = _latest_known(np.concatenate([np.full_like(u[:1], np.nan), u]))
    return np.repeat(known, runs // u.shape[-1], axis=-1)


def _latest_known(u: Array) -> Array:
    """Put in the place of each NaN the latest number before it along the first axis, if there is one."""
    steps = np.arange(len(u)).reshape(-1, *(1,) * (u.ndim - 1))
    return np.take_along_axis(u, np.maximum.accumulate(np.where(np.isnan(u), 0, steps)), axis=0)
