"""The posterior Cramer-Rao bound, arranged for singular Q and P0.

With F and H the Jacobians along the truth, dF = F - E[F], and J the information, its recursion is

    J+ = E[H' R^-1 H] + (Q + E[F] (J + E[dF' Q^+ dF])^-1 E[F]')^-1,

which needs no inverse of Q: a state without process noise adds no term. It is carried here as a
factor of J^-1. Noise that depends on the state is averaged over the truths.
"""

from collections.abc import Mapping

import attrs
import numpy as np

from probe_estimation.core.control import Array, State, when
from probe_estimation.core.equation import Equation
from probe_estimation.core.linalg import identity, solve_lower, triangularize
from probe_estimation.filtering.recursion import row_context


@attrs.frozen
class SensitivityStep:
    """Record F, Q's factor, and H whitened by R, at the true states ``before`` and ``after`` a step."""

    def __call__(self, equations: Mapping[str, Equation], state: State, row: State) -> State:
        """Return the matrices of one step of one truth."""
        context, before, after = row_context(row), row["before"], row["after"]
        transition, measurement = equations["transition"], equations["measurement"]

        def moving(_: State) -> State:
            jacobian = transition.evaluator.derivative(1, before, context)
            return {"transition": jacobian, "process": transition.noise_factor(before, context)}

        noise = measurement.noise_factor(after, context)
        still = {"transition": identity(len(after)), "process": np.zeros((len(after),) * 2)}
        return when(context.dt > 0, moving, still) | {
            "measurement": solve_lower(noise, measurement.evaluator.derivative(1, after, context)),
            "noise": noise.diagonal(),
        }


def posterior_bound(prior_factor: Array, transitions: Array, process_factors: Array, measurements: Array) -> Array:
    """Return the bound at steps 0 to N, from `SensitivityStep`'s matrices laid out as (step, truth, ...)."""
    factors = [prior_factor]
    for jacobians, noises, whitened in zip(transitions, process_factors, measurements, strict=True):
        share = len(jacobians) ** -0.5
        mean_jacobian, process = jacobians.mean(axis=0), triangularize(np.hstack(noises) * share)
        scatter = solve_lower(process, identity(len(process))) @ (jacobians - mean_jacobian)
        predicted = triangularize(mean_jacobian @ _informed(factors[-1], np.vstack(scatter) * share), process)
        factors.append(_informed(predicted, np.vstack(whitened) * share))
    return np.array([factor @ factor.T for factor in factors])


def _informed(factor: Array, rows: Array) -> Array:
    """Add the information rows' rows to that of the covariance with this factor, and return the new factor."""
    return solve_lower(triangularize(identity(len(factor)), (rows @ factor).T), factor.T).T
