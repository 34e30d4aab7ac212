"""The shape of a study's result, known before any of it is computed."""

import json
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.results import schema
from probe_estimation.studies.piece import SCORES, SIMULATED, TRAJECTORIES


def leading_dims(name: str) -> tuple[str, ...]:
    """Return the dimensions that come before a study variable's own."""
    return ("setup", "run") if name in SIMULATED else ("pipeline", "setup", "run")


@attrs.frozen(eq=False)
class Outline:
    """A result's coordinates and attributes, as a dataset without the variables that pieces fill."""

    skeleton: xr.Dataset

    @property
    def names(self) -> tuple[str, ...]:
        """The variables that pieces fill."""
        if self.skeleton.attrs["keep"] == "scores":
            return SCORES
        return (*TRAJECTORIES, "truth", "measurement", *json.loads(self.skeleton.attrs.get("extras", "[]")), *SCORES)

    def shape(self, name: str) -> tuple[int, ...]:
        """Return a variable's full shape."""
        return tuple(self.skeleton.sizes[dim] for dim in (*leading_dims(name), *schema.VARIABLES[name].dims))

    def size(self, names: tuple[str, ...]) -> int:
        """Return the bytes that these variables take."""
        return sum(math.prod(self.shape(name)) * np.dtype(schema.VARIABLES[name].dtype).itemsize for name in names)

    def pieces(self, runs_per_piece: int) -> list[tuple[int, range]]:
        """List the setup and the runs of every piece."""
        setups, runs = self.skeleton.sizes["setup"], self.skeleton.sizes["run"]
        cuts = [range(start, min(start + runs_per_piece, runs)) for start in range(0, runs, runs_per_piece)]
        return [(setup, cut) for setup in range(setups) for cut in cuts]

    def dataset(self, arrays: Mapping[str, Any]) -> xr.Dataset:
        """Label whole variables."""
        return self.skeleton.assign(
            {name: schema.variable(name, leading_dims(name), arrays[name]) for name in self.names}
        )

    def piece_dataset(self, setup: int, runs: range, arrays: Mapping[str, Array]) -> xr.Dataset:
        """Label one piece, as a result in its own right."""
        part = Outline(self.skeleton.isel(setup=[setup], run=slice(runs.start, runs.stop)))
        return part.dataset(
            {name: np.expand_dims(arrays[name], leading_dims(name).index("setup")) for name in self.names}
        )


def blank(name: str, shape: tuple[int, ...]) -> Array:
    """Return what stands for runs that are not there: NaN, or zero where the type has no NaN."""
    dtype = schema.VARIABLES[name].dtype
    return np.full(shape, np.nan if dtype is float else 0, dtype)


def place(name: str, setup: int, runs: range) -> tuple[Any, ...]:
    """Return the index of a piece within a whole variable."""
    where = {"pipeline": slice(None), "setup": setup, "run": slice(runs.start, runs.stop)}
    return tuple(where[dim] for dim in leading_dims(name))
