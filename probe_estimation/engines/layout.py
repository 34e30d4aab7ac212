"""How a recursion's arrays lie in memory, on either engine.

The run is always the last axis, so that neighbouring runs fill a vector register. State entries are
(..., run). Row entries are (step, ..., run), where a length of 1 stands for "the same throughout".
Histories are (step + 1, ..., run), and start with the initial state.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

from probe_estimation.core.control import Array, State
from probe_estimation.core.equation import Equation

Step = Callable[[Mapping[str, Equation], State, State], State]
Arrays = dict[str, Array]


class Buffers(NamedTuple):
    """The arrays that a recursion reads and writes in place."""

    state: Arrays
    rows: Arrays
    history: Arrays


class Runner(Protocol):
    """A step made ready for an engine."""

    @property
    def name(self) -> str:
        """The engine's name."""

    @property
    def lanes(self) -> int:
        """How many runs advance together. The run axis must be a multiple of it."""

    @property
    def cost(self) -> int:
        """The most operations in one step of `lanes` runs; 0 if it runs Python, which needs no cutting up."""

    def launcher(self, buffers: Buffers, runs: range, steps: range) -> Callable[[], object]:
        """Return a function that advances these runs through these steps whenever it is called."""
