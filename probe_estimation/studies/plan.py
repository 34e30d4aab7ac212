"""Checking a study up front, and cutting it into pieces."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.config.base import check_size, origins
from probe_estimation.core.capacity import check_memory, physical_memory
from probe_estimation.estimators.reports import COMMON, Report
from probe_estimation.model.scenario import Scenario, starts
from probe_estimation.model.switching import SwitchingModel, uncertain_parameters
from probe_estimation.problem.scan import check_engine
from probe_estimation.registry import parts
from probe_estimation.results import schema
from probe_estimation.studies.bound import bounds
from probe_estimation.studies.digest import digest
from probe_estimation.studies.entrant import SCORES, Entry, entrants
from probe_estimation.studies.outline import Outline, described
from probe_estimation.studies.piece import Piece
from probe_estimation.studies.setups import Setup, Setups, expand, setup_coordinates
from probe_estimation.studies.simulator import RUNS_PER_STREAM, Seed, Simulator, bytes_per_run, drop_chances

MAX_RUNS_PER_PIECE = 2048
MAX_SLOW_RUNS_PER_PIECE = 32  # with a particle filter, so that a few hundred runs keep every core busy
MAX_PIECES = 10**6  # Each costs milliseconds and, in a store, a file.
BYTES_PER_PIECE = 64e6
SHARE_OF_MEMORY = 0.6


class Plan:
    """A study with its setups drawn and checked."""

    def __init__(
        self,
        system: Any,
        entries: Mapping[str, Entry],
        setups: Setups,
        runs: int,
        seed: Seed,
        *,
        dropout: Any,
        keep: str,
        engine: str,
    ) -> None:
        check_engine(engine)
        self._system, self._entries, self._runs, self._seed = system, entries, runs, seed
        self._dropout, self._keep, self._engine = dropout, keep, engine
        self._given = setups
        # One setup tells the size of them all, so that too large a study is refused before the rest are built.
        (first,) = expand(system, 1 if isinstance(setups, int) else setups[:1], seed)
        self._first = Simulator(first.scenario)
        drop_chances(dropout, self._first.outputs)
        self._entrants = entrants(list(entries.values()), self._first)
        self._problems = [each.problem for each in self._entrants]
        for problem in self._problems:
            check_size(problem.config, len(problem.states))
        self._one_run = Outline(self._skeleton([first], runs=1))

    @functools.cached_property
    def _setups(self) -> list[Setup]:
        setups = expand(self._system, self._given, self._seed)
        if len({_form(each.scenario) for each in setups}) > 1:
            raise ValueError(
                "setups differ in their steps, states, outputs, key states or modes. Make a study for each."
            )
        return setups

    def _skeleton(self, setups: list[Setup], runs: int) -> xr.Dataset:
        first, system = self._first, self._system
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
            "seed": self._seed if self._seed == "paper" or self._seed < 2**63 else str(self._seed),
            "steps": first.scenario.steps,
            "keep": self._keep,
            "engine": self._engine,
        }
        attributes |= schema.descriptions(model)
        optional = {"extras": extras, "reports": described(own), "dropout": self._dropout}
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
        skeleton = self._skeleton(self._setups, self._runs)
        if bound:
            found = bounds(
                [each.scenario for each in self._setups], self._seed, self._engine, self._entrants[0].key_states
            )
            skeleton = skeleton.assign(
                {name: schema.variable(name, ("setup",), values) for name, values in found.items()}
            )
        return Outline(skeleton)

    def digest(self, outline: Outline) -> str:
        """Return a name that only this same study has."""
        # The scenarios hold the steps too, and the stores of earlier releases were named without that attribute.
        labels = schema.as_json([{k: v for k, v in outline.skeleton.attrs.items() if k != "steps"}, self._runs])
        return digest(labels, self._setups, list(self._entries.values()))

    @property
    def _setup_count(self) -> int:
        return self._given if isinstance(self._given, int) else len(self._given)

    def check_memory(self, *, stored: bool) -> None:
        """Refuse a study whose result would not fit, naming the option that makes it fit."""
        runs = self._runs * self._setup_count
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
        if asked and (runs := min(asked, self._runs)) > 1:
            check_memory(runs * per_run, f"A piece of {runs:,} runs", "Lower runs_per_piece.")
        if (pieces := self._setup_count * -(-self._runs // size)) > MAX_PIECES:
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
        even = math.ceil(self._runs / math.ceil(self._runs / largest))
        if largest < 4 * RUNS_PER_STREAM:
            return even
        return math.ceil(even / RUNS_PER_STREAM) * RUNS_PER_STREAM  # A piece that starts mid-stream wastes draws.

    def piece(self, setup: int, runs: range) -> Piece:
        """Describe one piece."""
        scenario = self._setups[setup].scenario
        whole = (scenario.steps * len(self._setups), self._runs)
        trajectories = self._keep == "trajectories"
        entries = tuple(self._entries.values())
        return Piece(scenario, entries, self._dropout, self._seed, setup, runs, trajectories, self._engine, whole)


def _form(scenario: Scenario) -> tuple[Any, ...]:
    """Return what must be the same in every setup, because the result has one set of labels."""
    model, states = scenario.model, len(starts(scenario)[0].mean)
    outputs = model.outputs or Simulator(scenario).outputs.names  # Only a call tells how many unnamed ones there are.
    modes = tuple(getattr(each, "mode_names", None) for each in (model, scenario.true_model or model))
    names = model.states, *uncertain_parameters(model)
    return scenario.steps, states, names, outputs, model.angles, scenario.key_states, modes
