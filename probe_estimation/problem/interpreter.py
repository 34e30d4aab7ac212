"""The NumPy engine: call the step on floats, run after run."""

from collections.abc import Callable, Mapping
from typing import ClassVar

import attrs
import numpy as np

from probe_estimation.compiler.layout import Buffers
from probe_estimation.model.equation import Equation, Step


@attrs.frozen(eq=False)
class Interpreter:
    """Runs a step as the plain Python that it is."""

    step: Step
    equations: Mapping[str, Equation]
    name: ClassVar[str] = "numpy"
    lanes: ClassVar[int] = 1
    cost: ClassVar[int] = 0

    def launcher(self, buffers: Buffers, runs: range, steps: range) -> Callable[[], object]:
        """Return a function that advances these runs through these steps."""

        @np.errstate(all="ignore")  # Results report non-finite runs themselves.
        def launch() -> None:
            for run in runs:
                self._advance(buffers, run, steps)

        return launch

    def _advance(self, buffers: Buffers, run: int, steps: range) -> None:
        state = {name: values[..., run].copy()[()] for name, values in buffers.state.items()}
        rows = {name: values[..., run if values.shape[-1] > 1 else 0] for name, values in buffers.rows.items()}
        history = [(name, values[..., run]) for name, values in buffers.history.items()]
        for k in steps:
            row = {name: values[k if len(values) > 1 else 0] for name, values in rows.items()}
            state = self.step(self.equations, state, row)
            for name, values in history:
                values[k + 1] = state[name]
        for name, values in buffers.state.items():
            values[..., run] = state[name]
