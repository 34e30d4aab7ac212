"""A Gaussian sum of filters, kept only while one Gaussian will not do.

Gaussian-sum filtering is due to Sorenson and Alspach (1971). Here the probes' slope disagreement
decides when to split, along which directions, and when to merge again.
"""

import functools
import os
from typing import Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array, State, each, when
from probe_estimation.core.equation import Context, Equation, Space
from probe_estimation.core.gaussian import Belief
from probe_estimation.core.linalg import lower, triangularize
from probe_estimation.filtering import kalman
from probe_estimation.filtering.splitting import disagreement, split

MAX_COMPONENTS = 100
MERGE = float(os.environ.get("MERGE", 0.25))
LONE = float(os.environ.get("LONE", 0.999))
VOTES = ("backed_out", "gated")


def _count(value: Any) -> int:
    if checks.count(value, "components", minimum=2) > MAX_COMPONENTS:
        raise ValueError(f"components is {value}, and the limit is {MAX_COMPONENTS}. Use fewer.")
    return int(value)


@attrs.frozen
class Mixture:
    """The part of a pipeline that runs its rule and stages on several Gaussians at once.

    The belief is split when its probes disagree. Each component is filtered on its own, and weighted
    by the likelihood of its center pair. Results hold the mixture's mean and covariance. The
    components merge once the probes of that one Gaussian agree, or one component has all the weight.

    Parameters
    ----------
    components : int, optional
        The most that there ever are, whatever the size of the state.
    split_above : float, optional
        Split when the slope disagreement exceeds this share of the variance that the slope does not
        explain, noise included. Merge below a quarter of it.
    prune_below : float, optional
        Drop a component whose weight falls below this.
    """

    components: int = attrs.field(default=16, converter=_count)
    split_above: float = checks.field(checks.number, 0.02, minimum=0, below=1)
    prune_below: float = checks.field(checks.number, 1e-9, minimum=0, below=1)

    def initial_state(self, n: int) -> State:
        """Return the entries that a mixture adds to the filter's state."""
        count = self.components
        return {
            "mixed": 0.0,
            "weights": np.zeros(count),
            "means": np.zeros((count, n)),
            "factors": np.zeros((count, n, n)),
        }

    def predict(self, method: kalman.Method, transition: Equation, context: Context, state: State) -> State:
        """Predict each component, or the one Gaussian."""
        advance = functools.partial(kalman.predict, method, transition, context)

        def advance_components(state: State) -> State:
            moved = each(advance, _components(state, repaired=0.0), state["weights"] > 0)
            return self._combined(transition.states, state, moved, state["weights"])

        return when(state["mixed"], advance_components, when(np.logical_not(state["mixed"]), advance, state))

    def update(self, method: kalman.Method, measurement: Equation, reading: kalman.Reading, state: State) -> State:
        """Update each component, or the one Gaussian, splitting or merging first as the probes advise."""
        problem = kalman.pose(method.rule, measurement, reading, state)
        disagreements = disagreement(problem)
        strength = np.trace(disagreements)
        stays = np.logical_and(
            state["mixed"], np.logical_and(strength > self.split_above * MERGE, state["weights"].max() < LONE)
        )
        splits = np.logical_and(np.logical_not(stays), strength > self.split_above)

        def start_components(state: State) -> State:
            weights, means, factor = split(
                Belief(state["mean"], lower(state["factor"])), disagreements, self.components
            )
            return state | {"weights": weights, "means": means, "factors": np.stack([factor] * self.components)}

        def update_component(component: State) -> State:
            updated = kalman.update(method, measurement, reading, component)
            return {name: updated[name] for name in component}

        def update_components(after: State) -> State:
            alive = after["weights"] > 0
            blank = dict.fromkeys(("repaired", "log_likelihood", *VOTES), 0.0)
            moved = each(update_component, _components(after, **blank), alive)
            fits = np.where(
                np.logical_and(alive, np.isfinite(moved["log_likelihood"])), moved["log_likelihood"], -np.inf
            )
            joint = after["weights"] * np.exp(fits - fits.max())
            combined = self._combined(measurement.states, after, moved, joint)
            votes = {name: combined["weights"] @ moved[name] > 0.5 for name in VOTES}
            return combined | votes | {"log_likelihood": fits.max() + np.log(joint.sum())}

        # The one Gaussian is updated in any case: it supplies the innovation and the NIS.
        after = kalman.solve(method, measurement, reading, problem, when(splits, start_components, state))
        mixed = np.logical_or(stays, splits)
        return when(mixed, update_components, after) | {"mixed": mixed}

    def _combined(self, space: Space, state: State, moved: State, weights: Array) -> State:
        """Prune, normalise the weights, and match the mixture's moments."""
        weights = np.where(np.isfinite(moved["mean"].sum(axis=1) + moved["factor"].sum(axis=(1, 2))), weights, 0.0)
        alive = weights > self.prune_below * weights.max()
        weights = np.where(alive, weights, 0.0)
        weights = weights * np.divide(1.0, weights.sum())
        # Angles are averaged as offsets from one of the components.
        anchor = moved["mean"][0]
        for k in range(1, self.components):
            anchor = np.where(weights[k] == weights.max(), moved["mean"][k], anchor)
        offsets = np.where(alive[:, None], space.difference(moved["mean"], anchor), 0.0)
        center, factors = weights @ offsets, lower(np.where(alive[:, None, None], moved["factor"], 0.0))
        spreads = [
            root * np.column_stack([offset - center, factor])
            for root, offset, factor in zip(np.sqrt(weights), offsets, factors, strict=True)
        ]
        return state | {
            "mean": space.confine(anchor + center),
            "factor": triangularize(*spreads),
            "repaired": state["repaired"] + weights @ moved["repaired"],
            "weights": weights,
            "means": moved["mean"],
            "factors": factors,
        }


def _components(state: State, **findings: float) -> State:
    blank = {name: np.full(len(state["weights"]), value) for name, value in findings.items()}
    return {"mean": state["means"], "factor": lower(state["factors"]), **blank}
