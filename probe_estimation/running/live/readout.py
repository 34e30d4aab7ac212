"""What can be read from a live filter."""

from typing import Any

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name
from probe_estimation.core.listing import MAX_ROWS, Listing
from probe_estimation.estimators.recursion import Status, typed_state
from probe_estimation.model.switching import AnyModel
from probe_estimation.running.live.stepper import Stepper


class Readout:
    """The properties of a `LiveFilter`. Each array is a copy."""

    _stepper: Stepper

    @property
    def mean(self) -> Array:
        """The current estimate, shape (n,)."""
        return self._stepper.state["mean"][:, 0].copy()

    @property
    def covariance(self) -> Array:
        """The current covariance, shape (n, n)."""
        factor = self._stepper.state["factor"][..., 0]
        return factor @ factor.T

    @property
    def model(self) -> AnyModel:
        """The model, with its current parameters."""
        return self._stepper.declared

    @property
    def time(self) -> float:
        """The start time plus every ``dt`` so far. After a start at a date, the seconds since then."""
        return self._stepper.time

    @property
    def status(self) -> Status:
        """How the latest call went."""
        return Status(int(self._stepper.state["status"][0]))

    @property
    def innovation(self) -> Array:
        """The latest measurement less its prediction, shape (output,)."""
        return self.report("innovation")

    @property
    def nis(self) -> float:
        """The latest update's normalised innovation squared."""
        return float(self.report("nis"))

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the latest measurement."""
        return float(self.report("log_likelihood"))

    @property
    def backed_out(self) -> bool:
        """Whether the latest update was withdrawn."""
        return bool(self.report("backed_out"))

    @property
    def gated(self) -> bool:
        """Whether the latest measurement was rejected as an outlier."""
        return bool(self.report("gated"))

    @property
    def rejected(self) -> Array:
        """Which of the latest readings a gate by output rejected, shape (output,)."""
        return self._own("rejected", "a Pipeline with a gate and gating='output'")

    @property
    def mode_probability(self) -> Array:
        """The probability of each mode of a switching model, shape (mode,)."""
        return self._own("mode_probability", "a SwitchingModel")

    @property
    def effective_sample_size(self) -> float:
        """A particle filter's effective number of particles."""
        return float(self._own("effective_sample_size", "a ParticleFilter"))

    def report(self, name: str) -> Any:
        """Return the present value of anything that the estimator declares, such as a plugin's own report.

        Parameters
        ----------
        name : str
            As the variable is called in a result of ``run``.
        """
        stepper, problem = self._stepper, self._stepper.problem
        if name not in (known := [*problem.findings, *problem.estimator.reports]):
            raise ValueError(unknown_name("report", name, known))
        report, held = problem.reports[name], stepper.state | stepper.findings
        if name in held:
            return held[name][..., 0].astype(report.dtype)[()]
        if report.of_reading:
            return report.blank(len(problem.states), 0).astype(report.dtype)[()]
        state = typed_state(problem.estimator, {name: values[..., 0].copy() for name, values in held.items()})
        return problem.estimator.report(state)[name]

    def _listing(self) -> Listing:
        model, std = self.model, np.sqrt(self.covariance.diagonal())
        rows: list[tuple[str, ...]] = [
            (name, f"{mean:.10g}", f"{spread:.4g}", model.units.get(name, ""))
            for name, mean, spread in zip(self._stepper.problem.states.names, self.mean, std, strict=True)
        ]
        rest = [(f"and {len(rows) - MAX_ROWS} more", "", "", "")] * (len(rows) > MAX_ROWS)
        notes = [f"LiveFilter at t = {self.time:.12g}", f"status {self.status.name}"]
        notes += [f"NIS {self.nis:.3g}"] * bool(np.isfinite(self.nis))
        notes += ["gated"] * self.gated + ["backed out"] * self.backed_out
        title = f"{', '.join(notes)}, from {self._stepper.problem.config!r}"
        return Listing(title, [("", "mean", "std", ""), *rows[:MAX_ROWS], *rest])

    def __repr__(self) -> str:
        return self._listing().text()

    def _repr_html_(self) -> str:
        return self._listing().html()

    def _own(self, name: str, owner: str) -> Array:
        if name not in self._stepper.problem.reports:
            raise AttributeError(f"This live filter has no {name}. Only one started with {owner} has.")
        return self.report(name)
