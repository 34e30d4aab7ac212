"""What can be read from a live filter."""

from typing import Any

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.listing import MAX_ROWS, Listing
from probe_estimation.estimators.protocol import Findings
from probe_estimation.estimators.recursion import Status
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
        return self._stepper.model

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
        return self._finding("innovation")

    @property
    def nis(self) -> float:
        """The latest update's normalised innovation squared."""
        return float(self._finding("nis"))

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the latest measurement."""
        return float(self._finding("log_likelihood"))

    @property
    def backed_out(self) -> bool:
        """Whether the latest update was withdrawn."""
        return bool(self._finding("backed_out"))

    @property
    def gated(self) -> bool:
        """Whether the latest measurement was rejected as an outlier."""
        return bool(self._finding("gated"))

    @property
    def mode_probability(self) -> Array:
        """The probability of each mode of a switching model, shape (mode,)."""
        return self._own("mode_probability", "a SwitchingModel")

    @property
    def effective_sample_size(self) -> float:
        """A particle filter's effective number of particles."""
        return float(self._own("effective_sample_size", "a ParticleFilter"))

    def _listing(self) -> Listing:
        model, std = self.model, np.sqrt(self.covariance.diagonal())
        rows: list[tuple[str, ...]] = [
            (name, f"{mean:.10g}", f"{spread:.4g}", model.units.get(name, ""))
            for name, mean, spread in zip(self._stepper.states.names, self.mean, std, strict=True)
        ]
        rest = [(f"and {len(rows) - MAX_ROWS} more", "", "", "")] * (len(rows) > MAX_ROWS)
        notes = [f"LiveFilter at t = {self.time:.12g}", f"status {self.status.name}"]
        notes += [f"NIS {self.nis:.3g}"] * bool(np.isfinite(self.nis))
        notes += ["gated"] * self.gated + ["backed out"] * self.backed_out
        title = f"{', '.join(notes)}, from {self._stepper.pipeline!r}"
        return Listing(title, [("", "mean", "std", ""), *rows[:MAX_ROWS], *rest])

    def __repr__(self) -> str:
        return self._listing().text()

    def _repr_html_(self) -> str:
        return self._listing().html()

    def _own(self, name: str, owner: str) -> Array:
        if name not in self._stepper.state:
            raise AttributeError(f"This live filter has no {name}. Only one started with {owner} has.")
        return self._stepper.state[name][..., 0].copy()

    def _finding(self, name: str) -> Any:
        findings = self._stepper.findings
        return findings[name][..., 0].copy() if findings else getattr(Findings.blank(0, 0), name)
