"""A digest of what a study computes, so that a store can tell its own study from any other.

A function that traces is known by its graph, which holds all that it read. Any other is known by a snapshot of all
that it can reach, and by a few of its values.
"""

import contextlib
import hashlib
import math
import pickle
import sys
import types
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from probe_estimation.compiler.purity import Snapshot, module_of, package_of
from probe_estimation.model.model import Model
from probe_estimation.model.switching import uncertain_parameters
from probe_estimation.problem.binding import BoundEquation
from probe_estimation.problem.traces.trace import Trace
from probe_estimation.studies.outline import Setup
from probe_estimation.studies.piece import Contender, entrants
from probe_estimation.studies.simulator import Simulator

# Release 0.1.0 wrote digests without this mark. They can miss a change, so they vouch for nothing.
MARK = "graph-"


def digest(labels: str, setups: Sequence[Setup], entries: Sequence[Contender]) -> str:
    """Hash a study's labels, the numbers and functions of every setup, and the options and code of every part."""
    hashed = hashlib.sha256(labels.encode())
    for text in _descriptions(setups, entries):
        hashed.update(text.encode(errors="backslashreplace") + b"\0")
    return MARK + hashed.hexdigest()


def _descriptions(setups: Sequence[Setup], entries: Sequence[Contender]) -> Iterator[str]:
    yield from _Description(tuple(entry.config for entry in entries)).words()
    for setup in setups:
        yield from _Description((setup.scenario, setup.parameters)).words()
        simulator = Simulator(setup.scenario)
        if uncertain_parameters(setup.scenario.true_model or setup.scenario.model):  # No graph need hold their sizes.
            yield from _Description(simulator.true_start).words()
        for bound in dict.fromkeys([*simulator.equations.values(), *simulator.true_equations.values()]):
            yield from _equation(bound)
        for entrant in entrants([entry for entry in entries if entry.model is not None], simulator):
            yield from _Description((entrant.problem.model, entrant.problem.prior)).words()
            for bound in entrant.problem.equations.values():
                yield from _equation(bound)


def _equation(bound: BoundEquation) -> Iterator[str]:
    if isinstance(trace := bound.trace, Trace):
        yield f"{trace.key} {trace.constants.tolist()}"
        return
    yield from _Description(bound.source).words()
    for x, context in bound.samples:
        with np.errstate(all="ignore"):
            values = np.append(bound.values(x[None], context), bound.noise_factor(x, context))
        yield " ".join(f"{value:.9e}" for value in values)  # rounded, so that another libm gives the same


class _Description(Snapshot):
    """A snapshot that reads the same in every process, and that does its best where a proof would give up."""

    max_entries = math.inf

    def words(self) -> Iterator[str]:
        for entry in self.entries:
            if isinstance(entry, bytes):
                yield hashlib.sha256(entry).hexdigest()
            elif isinstance(entry, types.CodeType):
                yield from _Description((entry.co_code, entry.co_consts, entry.co_names)).words()
            else:
                yield getattr(entry, "__qualname__", None) or getattr(entry, "__name__", None) or repr(entry)

    def add(self, value: Any) -> None:
        if isinstance(value, Model):  # Its functions and their parameters are described with its equations.
            fields = attrs.asdict(value, recurse=False, filter=lambda field, _: field.name != "parameters")
            value = tuple(item for name, item in fields.items() if not callable(item) or "jacobian" in name)
        if isinstance(value, types.CodeType):
            self.entries.append(value)
        elif package_of(type(value)) in ("logging", "threading"):
            # Loggers and locks hold no numbers of the model's, and differ between processes.
            self.entries.append(type(value))
        else:
            super().add(value)

    def is_fixed(self, code: Any) -> bool:
        """Know all installed code by its name. Its objects, such as a spline, are still known by their data."""
        package = package_of(code)
        home = getattr(sys.modules.get(package), "__file__", None) or ""
        installed = "site-packages" in home or "dist-packages" in home
        return installed or package in sys.stdlib_module_names or super().is_fixed(code)

    def add_remembered(self, cached: Any) -> None:
        """Leave out what a cache holds, which differs between processes."""

    def add_unreadable(self, value: Any) -> None:
        if isinstance(value, types.ModuleType) and not self.is_fixed(value):
            self.add({name: item for name, item in vars(value).items() if not name.startswith("__")})
        elif hasattr(value, "__name__"):
            self.entries += module_of(value), value.__name__
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.entries += value.shape, value.dtype, value.tobytes()
        elif hasattr(value, "__array__"):
            labels = getattr(value, "axes", None) or getattr(value, "indexes", {}).values()
            self.entries += [repr(np.asarray(part).tolist()) for part in (value, *labels)]
        else:
            self.entries.append(type(value))
            with contextlib.suppress(Exception):  # An open file or a lock has no contents to compare.
                self.entries.append(pickle.dumps(value))
