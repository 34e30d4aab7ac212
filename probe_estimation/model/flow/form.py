"""What the formulas of a rate show, which decides how it is integrated."""

from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.control import Array


class Form(NamedTuple):
    """What is known of a rate. The defaults hold for any.

    `links` marks the entries of the Jacobian that may differ from zero. It is None unless the rate is affine in
    the state, w, the time and an input that changes, and its density depends on none of those. Such a rate `ramps` if
    it changes during a step. `idle` lists the states that neither move nor move others, such as a sensor's bias.
    """

    links: Array | None = None
    ramps: bool = True
    idle: tuple[int, ...] = ()


def form_of(evaluator: Any) -> Form:
    """Read the formulas that an engine's evaluator has traced from its source, if it has any."""
    trace, source = getattr(evaluator, "trace", None), evaluator.source
    if not hasattr(trace, "derivative") or source.states.curved:
        return Form()
    assert trace is not None
    rate, density, n, size = trace.derivative(0), trace.noise, len(source.states), source.size
    # A formula's arguments are the point, the input, the step's length, the time, and then the rest.
    inputs, time = range(size, size + source.inputs), size + source.inputs + 1
    forcing = {time, *(inputs if source.integration.hold == "linear" else ())}
    read_by_density = density.arguments if density else set()
    if rate.is_affine(size, forcing) and not read_by_density & {*range(size), *forcing}:
        return Form(trace.derivative(1).pattern[:, :n], ramps=bool(rate.arguments & forcing))
    noisy = np.zeros(n, bool) if source.inner_noise else density.pattern if density else source.noise != 0
    busy = rate.pattern | (noisy.any(axis=1) if noisy.ndim == 2 else noisy)
    idle = tuple(k for k in range(n) if not busy[k] and k not in rate.arguments | read_by_density)
    return Form(idle=idle if len(idle) < n else ())
