"""The particle filter, as users configure and run it."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.belief import Belief
from probe_estimation.core.capacity import check_memory
from probe_estimation.core.control import State
from probe_estimation.estimators.particles.filter import ASTRAY, Particles
from probe_estimation.estimators.particles.likelihood import REASONS, Refusal
from probe_estimation.estimators.recursion import states_space
from probe_estimation.model.equation import Context, Equation
from probe_estimation.model.switching import AnyModel, SwitchingModel
from probe_estimation.running.pipeline import Filter

MAX_PARTICLES = 10**7
METHODS = ("bootstrap", "tempered")
COLLAPSED = 5  # With fewer effective particles than this, not even a variance can be estimated.
TOLERATED_LOSS = 0.01
COPIES = 12  # A step holds about this many copies of the particles at once.


def _share(value: Any, name: str) -> float:
    if (share := checks.number(value, name, minimum=0)) > 1:
        raise ValueError(f"{name} is {value!r}. Give a share of the particles, from 0 to 1.")
    return share


@attrs.frozen
class ParticleFilter(Filter):
    """A particle filter: the reference that shows how much a Gaussian filter leaves behind.

    It takes the models, logs and priors that a `Pipeline` takes, and can be a pipeline of a `Study`.
    Results hold the particles' mean and covariance, and add ``effective_sample_size`` (step). It has
    no gain, gate or smoother. The measurement needs noise in every output.

    Parameters
    ----------
    particles : int, optional
        The error falls as one over the square root of this.
    seed : int, optional
        Every run uses the same random numbers, so a log gives the same result alone, in a batch and live.
    resample_below : float, optional
        Resample when the effective sample size, 1 / sum(weights^2), falls below this share of the particles.
    method : {"bootstrap", "tempered"}, optional
        ``tempered`` takes in a sharp reading a share at a time, and jitters the particles after each
        resampling. Use it for a precise sensor, or for states with little or no process noise.
    """

    particles: int = checks.field(checks.count, 10_000, minimum=2, maximum=MAX_PARTICLES)
    seed: int = checks.field(checks.count, 0, minimum=0)
    resample_below: float = checks.field(_share, 0.5, kw_only=True)
    method: str = checks.field(checks.choice, "bootstrap", known=METHODS, kw_only=True)
    gate: ClassVar[None] = None  # type: ignore[misc]
    mixture: ClassVar[None] = None  # type: ignore[misc]

    def to_dict(self) -> dict[str, Any]:
        """Describe the filter in plain data: its arguments, with `method` only if that is not the default."""
        return {name: value for name, value in attrs.asdict(self).items() if value != "bootstrap"}

    def __getstate__(self) -> dict[str, Any]:
        return self.to_dict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        ParticleFilter.__init__(self, **state)  # A pickle from before `method` gets its default.

    def estimator(self, model: AnyModel) -> Particles:
        """Return the particles for a model, if they fit in memory."""
        states = len(getattr(model, "states", None) or "x")
        check_memory(8 * COPIES * states * self.particles, f"{self.particles:,} particles", "Use fewer.")
        chain = (model.switching, model.initial) if isinstance(model, SwitchingModel) else (None, None)
        return Particles(self.particles, self.seed, self.resample_below, *chain, tempered=self.method == "tempered")  # type: ignore[misc]

    def doubts(self, equations: Mapping[str, Equation], prior: Belief, state: State, context: Context) -> State:
        """Refuse what has no likelihood, and warn of a collapse."""
        if refusal := Refusal(state["refusal"].max()):
            state["refusal"][...] = Refusal.NONE  # A live filter has left that reading out, and can go on.
            raise ValueError(f"A particle filter cannot form a likelihood, because {REASONS[refusal]}")
        notices = {"collapse": self._collapse(states_space(equations).names, state)}
        if (lost := state["lost"][state["lost"] < 1 - 1e-9].max(initial=0.0)) > TOLERATED_LOSS:
            notices["lost"] = (
                f"The model was not finite at {lost:.0%} of the particles' weight, and those were dropped. "
                "Keep the states where it is defined, with bounds= or a narrower prior."
            )
        return notices

    def _collapse(self, names: Sequence[str], state: State) -> str:
        """Word the warning that the particles no longer stand for the distribution, or return nothing."""
        fewest, depleted = state["fewest"], state["depleted"] > 0
        thin = [name for name, marks in zip(names, depleted, strict=True) if marks.any()]
        signs = {
            f"its effective sample size fell to {fewest.min():.2g} of {self.particles:,}": fewest < COLLAPSED,
            f"resampling left few distinct values of {thin}, which get little process noise": depleted.any(axis=0),
            "several readings in a row lay far from what the particles expected": state["misses"] >= ASTRAY,
        }
        if not (collapsed := np.count_nonzero(np.any(list(signs.values()), axis=0))):
            return ""
        runs = f" in {collapsed} of {fewest.size} runs" * (fewest.size > 1)
        cure = 'method="tempered", ' * (self.method != "tempered")
        return (
            f"The particle filter collapsed{runs}: {'; '.join(sign for sign, seen in signs.items() if seen.any())}. "
            f"Its estimate is unreliable from there on, and its covariance too small. Use {cure}more particles or a "
            "narrower prior, and check the model and the readings."
        )
