"""The study: what to compare, on what, and how often."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import attrs
import numpy as np
import xarray as xr

from probe_estimation.core import checks
from probe_estimation.core.errors import unknown_name, warn
from probe_estimation.core.listing import Listing
from probe_estimation.core.progress import progress_bar
from probe_estimation.model.scenario import Scenario
from probe_estimation.problem.scan import Engine
from probe_estimation.registry import parts
from probe_estimation.results.health import warn_of_status, warn_of_streak
from probe_estimation.running.pipeline import Filter
from probe_estimation.studies.entrant import Entry
from probe_estimation.studies.outline import place
from probe_estimation.studies.piece import completed
from probe_estimation.studies.plan import Plan
from probe_estimation.studies.setups import Setups
from probe_estimation.studies.simulator import Seed, checked_seed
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
class Study:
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

    def _entries(self) -> dict[str, Entry]:
        smooth = self.smooth if isinstance(self.smooth, Mapping) else dict.fromkeys(self.pipelines, self.smooth)
        for argument, given in (("models", self.models), ("smooth", smooth)):
            if not isinstance(given, Mapping):
                raise TypeError(f"{argument} is {type(given).__name__}. Give a dict by the pipelines' labels.")
            for label in given.keys() - self.pipelines.keys():
                raise ValueError(f"{argument}: {unknown_name('pipeline', label, self.pipelines)}")
        if any(how not in (True, False, "iterated") for how in smooth.values()):
            raise ValueError(f"smooth is {self.smooth!r}. Give True for one pass backwards, or 'iterated'.")
        return {
            name: Entry(each, self.models.get(name), smooth.get(name, False)) for name, each in self.pipelines.items()
        }

    def __repr__(self) -> str:
        return listing(self).text()

    def _repr_html_(self) -> str:
        return listing(self).html()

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
        if keep not in KEEP:
            raise ValueError(unknown_name("keep=", keep, KEEP))
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                f"executor is {executor!r}. Give a concurrent.futures executor, or a dask.distributed.Client."
            )
        workers = None if workers is None else checks.count(workers, "workers")
        runs_per_piece = None if runs_per_piece is None else checks.count(runs_per_piece, "runs_per_piece")
        plan = Plan(
            self.system,
            self._entries(),
            self.setups or [{}],
            self.runs,
            self.seed,
            dropout=self.dropout,
            keep=keep,
            engine=engine,
        )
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


def listing(study: Any) -> Listing:
    """List what a study compares, on what, and how often."""
    system, setups = study.system, study.setups
    if isinstance(system, Scenario):
        name = f"a scenario of {system.steps:,} steps"
        described = f"{name}, with the states {', '.join(system.model.states)}" if system.model.states else name
    else:
        name, described = parts.name_of("system", system), repr(system)
    if isinstance(setups, tuple):
        varied = ", ".join(dict.fromkeys(name for overrides in setups for name in overrides))
        setups = f"{len(setups):,}" + f", varying {varied}" * bool(varied)
    else:
        setups = "1" if setups is None else f"{setups:,}, drawn"
    rows = {"system": described, "setups": setups, "runs": f"{study.runs:,} for each setup", "seed": str(study.seed)}
    pipelines = [(f"pipeline {label}", " ".join(repr(each).split())) for label, each in study.pipelines.items()]
    return Listing(f"Study of {name}", [*rows.items(), *pipelines])
