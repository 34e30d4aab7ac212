"""The study: what to compare, on what and how often, checked up front and cut into pieces."""

import contextlib
import functools
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.config.base import check_size, origins
from probe_estimation.core import checks
from probe_estimation.core.capacity import check_memory, physical_memory
from probe_estimation.core.errors import unknown_name, warn
from probe_estimation.core.listing import Listed, Listing
from probe_estimation.core.progress import progress_bar
from probe_estimation.estimators.protocol import COMMON, Report
from probe_estimation.model.scenario import Scenario, starts
from probe_estimation.model.switching import SwitchingModel, uncertain_parameters
from probe_estimation.problem.scan import Engine, check_engine
from probe_estimation.registry import parts
from probe_estimation.results import schema
from probe_estimation.results.health import warn_of_status, warn_of_streak
from probe_estimation.running.pipeline import Filter
from probe_estimation.studies.bound import bounds
from probe_estimation.studies.digest import digest
from probe_estimation.studies.outline import Outline, Setup, Setups, expand, place, reports_attribute, setup_coordinates
from probe_estimation.studies.piece import SCORES, Contender, Piece, completed, entrants
from probe_estimation.studies.simulator import (
    RUNS_PER_STREAM,
    Seed,
    Simulator,
    bytes_per_run,
    checked_seed,
    drop_chances,
)
from probe_estimation.studies.store import Store

KEEP = ("trajectories", "scores")


def _system(spec: Any) -> Any:
    system = spec if isinstance(spec, Scenario) else parts.build("system", spec)
    if not isinstance(system, Scenario) and not hasattr(system, "scenario"):
        raise ValueError(
            f"system {spec!r} has no scenario to simulate. "
            "Wrap its model: pe.Scenario(model, true_start, prior, steps)."
        )
    return system


def _pipelines(given: Any) -> dict[str, Filter]:
    if not isinstance(given, Mapping) or not given or not all(isinstance(label, str) for label in given):
        raise TypeError("pipelines must be a dict from label to Pipeline, such as {'F4': pe.Pipeline.preset('F4')}.")
    given = {label: Filter.from_dict(each) if isinstance(each, Mapping) else each for label, each in given.items()}
    for label, pipeline in given.items():
        if not isinstance(pipeline, Filter):
            raise TypeError(
                f"pipelines[{label!r}] is {pipeline!r}. Give a Pipeline, such as pe.Pipeline.preset('F4'), "
                "or another pe.Filter."
            )
        if type(pipeline).run is not Filter.run:
            warn(
                f"pipelines[{label!r}] has a run method of its own, which a study does not call. To score what that "
                "gives, run it on what pe.simulate returns, and pass the result to pe.score."
            )
    return dict(given)


def _setups(given: Any) -> Setups | None:
    if given is None:
        return None
    if isinstance(given, int | np.integer):
        return checks.count(given, "setups")
    if not isinstance(given, Sequence) or not given or not all(isinstance(each, Mapping) for each in given):
        raise TypeError(
            f"setups is {given!r}. Give a count, or a list of overrides such as [{{'measurement_std': 1e-3}}]."
        )
    return tuple(dict(each) for each in given)


@attrs.frozen(repr=False)
class Study(Listed):
    """A Monte Carlo comparison in which every pipeline sees the same simulated runs.

    Parameters
    ----------
    system : str, system or Scenario
        A registered name, an instance, or your own model with its true start and prior.
    pipelines : dict of str to Filter
        Each is a `Pipeline`, a `ParticleFilter` or a plugin's filter, or the dict that describes one.
    setups : int or list of dict, optional
        A count for the system to sample, or overrides of its fields. By default the system as it is.
        For a Scenario, overrides name the model's parameters or its two noises; with ``true_`` before
        the name they change only the truth.
    runs : int, optional
        For each setup.
    seed : int or "paper", optional
        Different integers give independent streams. ``"paper"`` gives the published ones.
    models : dict, optional
        For some labels, the model that this pipeline believes in place of the scenario's. A function that makes it
        from the scenario's model follows the setups. It may lack states, and may add `Uncertain` parameters.
    smooth : bool, "iterated" or dict, optional
        As for `Pipeline.run`, for all pipelines or by label. Their smoothed estimates are then scored and kept.
    dropout : float or dict, optional
        The chance that a row lacks an output, or a block of outputs: one for all, or by name.
    """

    system: Any = attrs.field(converter=_system)
    pipelines: dict[str, Filter] = attrs.field(converter=_pipelines, hash=False)
    setups: Setups | None = attrs.field(default=None, converter=_setups, hash=False)
    runs: int = checks.field(checks.count, 1000)
    seed: Seed = attrs.field(default=0, converter=checked_seed)
    models: Mapping[str, Any] = attrs.field(factory=dict, hash=False, kw_only=True)
    smooth: Any = attrs.field(default=False, hash=False, kw_only=True)
    dropout: Any = attrs.field(default=0.0, hash=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        self._entries()

    def _entries(self) -> dict[str, Contender]:
        smooth = self.smooth if isinstance(self.smooth, Mapping) else dict.fromkeys(self.pipelines, self.smooth)
        for argument, given in (("models", self.models), ("smooth", smooth)):
            if not isinstance(given, Mapping):
                raise TypeError(f"{argument} is {type(given).__name__}. Give a dict by the pipelines' labels.")
            for label in given.keys() - self.pipelines.keys():
                raise ValueError(f"{argument}: {unknown_name('pipeline', label, self.pipelines)}")
        if any(how not in (True, False, "iterated") for how in smooth.values()):
            raise ValueError(f"smooth is {self.smooth!r}. Give True for one pass backwards, or 'iterated'.")
        return {
            name: Contender(each, self.models.get(name), smooth.get(name, False))
            for name, each in self.pipelines.items()
        }

    def _listing(self) -> Listing:
        system, setups = self.system, self.setups
        if isinstance(system, Scenario):
            name = f"a scenario of {system.steps:,} steps"
            about = f"{name}, with the states {', '.join(system.model.states)}" if system.model.states else name
        else:
            name, about = parts.name_of("system", system), repr(system)
        if isinstance(setups, tuple):
            varied = ", ".join(dict.fromkeys(name for overrides in setups for name in overrides))
            count = f"{len(setups):,}" + f", varying {varied}" * bool(varied)
        else:
            count = "1" if setups is None else f"{setups:,}, drawn"
        rows = {"system": about, "setups": count, "runs": f"{self.runs:,} for each setup", "seed": str(self.seed)}
        pipelines = [(f"pipeline {label}", " ".join(repr(each).split())) for label, each in self.pipelines.items()]
        return Listing(f"Study of {name}", [*rows.items(), *pipelines])

    def run(
        self,
        *,
        keep: Literal["trajectories", "scores"] = "trajectories",
        store: str | os.PathLike[str] | None = None,
        workers: int | None = None,
        executor: Any = None,
        engine: Engine = "auto",
        bound: bool = False,
        runs_per_piece: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Simulate, filter and score. The numbers depend neither on the workers nor on the pieces.

        Parameters
        ----------
        keep : {"trajectories", "scores"}, optional
            ``scores`` keeps a few numbers for each run, and nothing for each step.
        store : str or path, optional
            A folder to write finished pieces to. Running again resumes from it, and the result reads
            its trajectories from it lazily.
        workers : int, optional
            Threads; by default one for each core. With an executor, how many workers it has.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where to compute. Its workers need this library, and any installed plugin in use.
        engine : {"auto", "compiled", "numpy"}, optional
        bound : bool, optional
            Add the posterior Cramer-Rao bound of each setup, as ``bound`` and ``bound_rmse``.
        runs_per_piece : int, optional
            The size of a unit of work. By default at most 2,048 runs and about 64 MB.
        progress : bool, optional
            Whether to show a bar. By default, only if standard error is a terminal.

        Returns
        -------
        xarray.Dataset
            ``rmse``, ``mean_nees``, ``back_outs`` and ``worst_status`` by (pipeline, setup, run), with
            the setups' parameters as coordinates. Trajectories add what `Pipeline.run` gives, with
            ``nees``, ``truth`` and ``measurement``, and ``true_mode`` if the truth switches.
        """
        checks.choice(keep, "keep=", KEEP)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                f"executor is {executor!r}. Give a concurrent.futures executor, or a dask.distributed.Client."
            )
        workers = None if workers is None else checks.count(workers, "workers")
        runs_per_piece = None if runs_per_piece is None else checks.count(runs_per_piece, "runs_per_piece")
        plan = Plan(self, keep, engine)
        plan.check_memory(stored=store is not None)
        size = plan.runs_per_piece(runs_per_piece)
        outline = plan.outline(bound=bound)
        folder = None if store is None else Store.for_study(Path(store), outline, size, plan.digest(outline))
        arrays = {} if folder else {name: outline.blank(name) for name in outline.names}
        pieces = [plan.piece(*each) for each in (folder.unfinished() if folder else outline.pieces(size))]

        notices: list[str] = []
        doubts: dict[tuple[str, str], str] = {}
        ignored = np.zeros((len(self.pipelines), 2))
        total = sum(len(piece.runs) for piece in pieces)
        with (
            progress_bar(outline.skeleton.attrs["system"], total, progress) as advance,
            contextlib.closing(completed(pieces, workers, executor)) as results,
        ):
            for piece, finished in results:
                if folder:
                    folder.write(piece.setup, piece.runs, finished.arrays)
                for name, values in arrays.items():
                    values[place(name, piece.setup, piece.runs)] = finished.arrays[name]
                notices = notices or finished.notices
                for label, found in zip(self.pipelines, finished.doubts, strict=True):
                    doubts = {(label, kind): text for kind, text in found.items()} | doubts
                ignored = np.maximum(ignored, finished.ignored)
                advance(len(piece.runs))

        result = folder.open() if folder else outline.dataset(arrays)
        for notice in notices:
            warn(notice)
        for (label, _), text in sorted(doubts.items()):
            warn(f"In the pipeline {label!r}: {text}")
        for label, status, (streak, share) in zip(self.pipelines, result["worst_status"].values, ignored, strict=True):
            warn_of_status(status, f" in the pipeline {label!r}")
            warn_of_streak(streak, self.pipelines[label].gate, f" in the pipeline {label!r}", share)
        return result


MAX_RUNS_PER_PIECE = 2048
MAX_SLOW_RUNS_PER_PIECE = 32  # with a particle filter, so that a few hundred runs keep every core busy
MAX_PIECES = 10**6  # Each costs milliseconds and, in a store, a file.
BYTES_PER_PIECE = 64e6
SHARE_OF_MEMORY = 0.6


class Plan:
    """A study with its setups drawn and checked."""

    def __init__(self, study: Study, keep: str, engine: str) -> None:
        check_engine(engine)
        self._study, self._keep, self._engine = study, keep, engine
        self._entries = entries = study._entries()
        self._given = setups = study.setups or [{}]
        # One setup tells the size of them all, so that too large a study is refused before the rest are built.
        (first,) = expand(study.system, 1 if isinstance(setups, int) else setups[:1], study.seed)
        self._first = Simulator(first.scenario)
        drop_chances(study.dropout, self._first.outputs)
        self._entrants = entrants(list(entries.values()), self._first)
        self._problems = [each.problem for each in self._entrants]
        for problem in self._problems:
            check_size(problem.config, len(problem.states))
        self._one_run = Outline(self._skeleton([first], runs=1))

    @functools.cached_property
    def _setups(self) -> list[Setup]:
        setups = expand(self._study.system, self._given, self._study.seed)
        if len({_form(each.scenario) for each in setups}) > 1:
            raise ValueError(
                "setups differ in their steps, states, outputs, key states or modes. Make a study for each."
            )
        return setups

    def _skeleton(self, setups: list[Setup], runs: int) -> xr.Dataset:
        first, system, seed = self._first, self._study.system, self._study.seed
        same_times = all(
            np.array_equal(each.scenario.times, first.scenario.times)
            and each.scenario.start_time == first.scenario.start_time
            for each in setups
        )
        times = first.log.times if same_times else None
        model = first.model
        own = {name: each.reports[name] for each in self._problems for name in each.usual_reports if name not in COMMON}
        extras = sorted(own) + ["true_mode"] * isinstance(first.true_model, SwitchingModel)
        labels = {"pipeline": list(self._entries), "run": np.arange(runs)} | self._own_coordinates(own)
        labels |= setup_coordinates(setups, taken=[*labels, *extras])
        labels |= schema.coordinates(first.scenario.steps, first.states.names, first.outputs.names, times)
        plugins = parts.origin_of("system", system)
        for problem in self._problems:
            plugins |= origins(problem.config)
        attributes = schema.provenance(plugins, model.angles) | {
            "system": "scenario" if isinstance(system, Scenario) else parts.name_of("system", system),
            "pipelines": schema.as_json({label: entry.config.to_dict() for label, entry in self._entries.items()}),
            "key_states": schema.as_json(self._entrants[0].key_states),
            "seed": seed if seed == "paper" or seed < 2**63 else str(seed),
            "steps": first.scenario.steps,
            "keep": self._keep,
            "engine": self._engine,
        }
        attributes |= schema.descriptions(model)
        if times is None and same_times and first.scenario.start_time:  # Nothing else tells a forecast of it.
            attributes["start_time"] = (first.log.rows["t"] - first.log.rows["dt"])[0, 0]
        optional = {"extras": extras, "reports": reports_attribute(own), "dropout": self._study.dropout}
        optional["smooth"] = {label: entry.smooth for label, entry in self._entries.items() if entry.smooth}
        optional["own_models"] = [label for label, entry in self._entries.items() if entry.model is not None]
        optional["true_modes"] = getattr(first.true_model, "mode_names", None)
        attributes |= {name: schema.as_json(value) for name, value in optional.items() if value}
        return xr.Dataset(coords=labels, attrs=attributes)

    def _own_coordinates(self, own: Mapping[str, Report]) -> dict[str, Any]:
        """Label the dimensions that only some estimators' reports have: modes by name, and others by number."""
        modes = {each.model.mode_names for each in self._problems if isinstance(each.model, SwitchingModel)}
        if len(modes) > 1 and self._keep == "trajectories":
            raise ValueError(f"models differ in their modes, {sorted(modes)}. Give all the same, or use keep='scores'.")
        labels: dict[str, Any] = {"mode": pd.Index(min(modes), dtype=object)} if modes else {}
        for problem in self._problems:
            for name, values in problem.initial(own.keys() & problem.reports.keys()).items():
                sizes = zip(own[name].dims, values.shape, strict=False) if name in own else ()
                labels = {dim: np.arange(size) for dim, size in sizes} | labels
        return labels

    def outline(self, *, bound: bool) -> Outline:
        """Return the result's labels, with the bound if it is asked for."""
        skeleton = self._skeleton(self._setups, self._study.runs)
        if bound:
            found = bounds(
                [each.scenario for each in self._setups], self._study.seed, self._engine, self._entrants[0].key_states
            )
            skeleton = skeleton.assign(
                {name: schema.variable(name, ("setup",), values) for name, values in found.items()}
            )
        return Outline(skeleton)

    def digest(self, outline: Outline) -> str:
        """Return a name that only this same study has."""
        # The scenarios hold these too, and the stores of earlier releases were named without them.
        later = ("steps", "start_time")
        labels = schema.as_json([{k: v for k, v in outline.skeleton.attrs.items() if k not in later}, self._study.runs])
        return digest(labels, self._setups, list(self._entries.values()))

    @property
    def _setup_count(self) -> int:
        return self._given if isinstance(self._given, int) else len(self._given)

    def check_memory(self, *, stored: bool) -> None:
        """Refuse a study whose result would not fit, naming the option that makes it fit."""
        runs = self._study.runs * self._setup_count
        scores = runs * self._one_run.size(SCORES)
        needed = scores if stored else runs * self._one_run.size(self._one_run.names)
        limit = SHARE_OF_MEMORY * physical_memory()
        if needed <= limit:
            return
        cure = f"Use keep='scores' ({scores / 1e9:,.2f} GB), or store= to write the trajectories to disk."
        if scores > limit:
            cure = "Even keep='scores' or store= is too large: use fewer runs, setups or pipelines."
        raise MemoryError(
            f"This study's result needs {needed / 1e9:,.1f} GB of memory, "
            f"and this machine can spare {limit / 1e9:,.1f} GB. {cure}"
        )

    def runs_per_piece(self, asked: int | None) -> int:
        """Return the size of a piece, refusing pieces that are too large or too many."""
        first = self._first
        simulated = bytes_per_run(first.scenario.steps, len(first.states), len(first.outputs))
        per_run = simulated + self._one_run.size(self._one_run.names)
        smoothers = [len(each.problem.states) for each in self._entrants if each.smooth]
        per_run += sum(24 * first.scenario.steps * n * n for n in smoothers)  # Each holds three matrices for a step.
        size = asked or self._even_size(per_run)
        if asked and (runs := min(asked, self._study.runs)) > 1:
            check_memory(runs * per_run, f"A piece of {runs:,} runs", "Lower runs_per_piece.")
        if (pieces := self._setup_count * -(-self._study.runs // size)) > MAX_PIECES:
            raise ValueError(
                f"This study has {pieces:,} pieces, and the limit is {MAX_PIECES:,}. "
                "Use fewer setups or runs, or a larger runs_per_piece."
            )
        return size

    def _even_size(self, per_run: float) -> int:
        """Choose pieces of nearly equal size that are small in memory."""
        largest = max(min(MAX_RUNS_PER_PIECE, int(BYTES_PER_PIECE / per_run)), 1)
        if any(problem.estimator.bulky for problem in self._problems):
            largest = min(largest, MAX_SLOW_RUNS_PER_PIECE)
        even = math.ceil(self._study.runs / math.ceil(self._study.runs / largest))
        if largest < 4 * RUNS_PER_STREAM:
            return even
        return math.ceil(even / RUNS_PER_STREAM) * RUNS_PER_STREAM  # A piece that starts mid-stream wastes draws.

    def piece(self, setup: int, runs: range) -> Piece:
        """Describe one piece."""
        scenario = self._setups[setup].scenario
        whole = (scenario.steps * len(self._setups), self._study.runs)
        trajectories = self._keep == "trajectories"
        entries, study = tuple(self._entries.values()), self._study
        return Piece(scenario, entries, study.dropout, study.seed, setup, runs, trajectories, self._engine, whole)


def _form(scenario: Scenario) -> tuple[Any, ...]:
    """Return what must be the same in every setup, because the result has one set of labels."""
    model, states = scenario.model, len(starts(scenario)[0].mean)
    outputs = model.outputs or Simulator(scenario).outputs.names  # Only a call tells how many unnamed ones there are.
    modes = tuple(getattr(each, "mode_names", None) for each in (model, scenario.true_model or model))
    names = model.states, *uncertain_parameters(model)
    return scenario.steps, states, names, outputs, model.angles, scenario.key_states, modes
