"""The shape of a study's result, known before any of it is computed."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.estimators.protocol import Report, Reports
from probe_estimation.results import schema
from probe_estimation.studies.piece import SCORES, SIMULATED, TRAJECTORIES

_TYPES = {kind.__name__: kind for kind in (float, bool, np.int8)}


def leading_dims(name: str) -> tuple[str, ...]:
    """Return the dimensions that come before a study variable's own."""
    return ("setup", "run") if name in SIMULATED else ("pipeline", "setup", "run")


@attrs.frozen(eq=False, slots=False)
class Outline:
    """A result's coordinates and attributes, as a dataset without the variables that pieces fill."""

    skeleton: xr.Dataset

    @property
    def names(self) -> tuple[str, ...]:
        """The variables that pieces fill."""
        if self.skeleton.attrs["keep"] == "scores":
            return SCORES
        return (*TRAJECTORIES, "truth", "measurement", *schema.listed(self.skeleton, "extras"), *SCORES)

    @functools.cached_property
    def declared(self) -> dict[str, Report]:
        """The declaration of every variable. Those of registered estimators are kept in the attribute ``reports``."""
        own = schema.described(self.skeleton, "reports").items()
        reports = {name: Report(meaning, tuple(dims), _TYPES[kind]) for name, (meaning, dims, kind) in own}
        return schema.VARIABLES | schema.by_step(reports)

    def blank(self, name: str, shape: tuple[int, ...] | None = None) -> Array:
        """Return what stands for runs that are not there: NaN, or zero where the type has no NaN."""
        dtype = self.declared[name].dtype
        return np.full(self.shape(name) if shape is None else shape, np.nan if dtype is float else 0, dtype)

    def shape(self, name: str) -> tuple[int, ...]:
        """Return a variable's full shape."""
        return tuple(self.skeleton.sizes[dim] for dim in (*leading_dims(name), *self.declared[name].dims))

    def size(self, names: tuple[str, ...]) -> int:
        """Return the bytes that these variables take."""
        return sum(math.prod(self.shape(name)) * np.dtype(self.declared[name].dtype).itemsize for name in names)

    def pieces(self, runs_per_piece: int) -> list[tuple[int, range]]:
        """List the setup and the runs of every piece."""
        setups, runs = self.skeleton.sizes["setup"], self.skeleton.sizes["run"]
        cuts = [range(start, min(start + runs_per_piece, runs)) for start in range(0, runs, runs_per_piece)]
        return [(setup, cut) for setup in range(setups) for cut in cuts]

    def dataset(self, arrays: Mapping[str, Any]) -> xr.Dataset:
        """Label whole variables."""
        return self.skeleton.assign(
            {name: schema.variable(name, leading_dims(name), arrays[name], self.declared) for name in self.names}
        )

    def piece_dataset(self, setup: int, runs: range, arrays: Mapping[str, Array]) -> xr.Dataset:
        """Label one piece, as a result in its own right."""
        part = Outline(self.skeleton.isel(setup=[setup], run=slice(runs.start, runs.stop)))
        return part.dataset(
            {name: np.expand_dims(arrays[name], leading_dims(name).index("setup")) for name in self.names}
        )


def reports_attribute(reports: Reports) -> dict[str, Any]:
    """Return the plain data for the attribute ``reports``."""
    own = {name: each for name, each in reports.items() if name not in schema.VARIABLES}
    return {name: (each.meaning, each.dims, each.dtype.__name__) for name, each in own.items()}


def place(name: str, setup: int, runs: range) -> tuple[Any, ...]:
    """Return the index of a piece within a whole variable."""
    where = {"pipeline": slice(None), "setup": setup, "run": slice(runs.start, runs.stop)}
    return tuple(where[dim] for dim in leading_dims(name))
