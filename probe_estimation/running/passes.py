"""Passes over one log, forwards and backwards, of which smoothers are made."""

from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.core.belief import Belief
from probe_estimation.model.equation import Step
from probe_estimation.problem.binding import Equations
from probe_estimation.problem.scan import scan


@attrs.frozen
class Passes:
    """Runs recursions with these options of `scan`. Histories are (step + 1, ..., run), and in the order of time."""

    options: Mapping[str, Any]

    def forwards(self, step: Step, equations: Equations, state: Arrays, rows: Arrays, wanted: Iterable[str]) -> Arrays:
        """Return the histories of the wanted entries."""
        return scan(step, equations, state, rows, dict.fromkeys(wanted, float), **self.options).history

    def backwards(
        self, step: Step, equations: Equations, filtered: Belief, rows: Arrays, wanted: tuple[str, ...]
    ) -> Arrays:
        """Start from the last filtered belief, and give each step the filtered belief before it."""
        last = self.described(Belief(filtered.mean[-1], filtered.factor[-1]), (*Belief._fields, *wanted))
        rows = rows | {"mean": filtered.mean[:-1], "factor": filtered.factor[:-1]}
        history = self.forwards(step, equations, last, {name: values[::-1] for name, values in rows.items()}, wanted)
        return {name: values[::-1] for name, values in history.items()}

    @staticmethod
    def described(beliefs: Belief, wanted: Iterable[str]) -> Arrays:
        """Return what is wanted of beliefs whose last axis is the run."""
        products = {"covariance": "...ijr,...kjr->...ikr", "variance": "...ijr,...ijr->...ir"}
        return {
            name: np.einsum(products[name], beliefs.factor, beliefs.factor)
            if name in products
            else getattr(beliefs, name)
            for name in wanted
        }
