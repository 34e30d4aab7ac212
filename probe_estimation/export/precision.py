"""Telling, before the firmware runs, that a filter asks more of single precision than it can give."""

from collections.abc import Iterable

import numpy as np

from probe_estimation.compiler.graph.nodes import Op
from probe_estimation.compiler.graph.program import Program
from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.core.moments import MomentRule
from probe_estimation.estimators.rule_limits import traits_of

SINGLE = np.finfo(np.float32)
# A rule that enlarges rounding to more than this share of each value leaves too few digits for any filter.
COARSEST = 1e-4
# Traced code uses a constant of this size or more only to mean "as large as can be". So it may be replaced by the
# largest number that single precision has.
BOUNDLESS = 1e150
CLOCK_TICK = 1e-3


def check_rules(rules: Iterable[MomentRule], states: int) -> None:
    """Refuse a rule whose results would be mostly rounding error."""
    for rule in rules:
        if (factor := traits_of(rule, states).amplification) * SINGLE.eps > COARSEST:
            raise ValueError(
                f"Cannot export in single precision, because {rule} enlarges rounding errors about {factor:.0e} times. "
                "Use 'ckf', or pe.rules.Unscented(alpha=1.0), or precision='double'."
            )


def warn_of_range(programs: Iterable[Program], arrays: Iterable[Array]) -> None:
    """Warn of a constant that floats cannot hold, among a filter's arrays or in its programs."""
    nodes = [node for program in programs for node in program.nodes]
    constants = [node.detail.values for node in nodes if node.op == Op.TABLE]
    constants += [*arrays, [node.detail for node in nodes if node.op == Op.NUMBER]]
    sizes = np.abs(np.concatenate([np.ravel(each).astype(float) for each in constants]))
    lost = sizes[((sizes > 0) & (sizes < SINGLE.tiny)) | ((sizes > SINGLE.max) & (sizes < BOUNDLESS))]
    if lost.size:
        warn(
            f"The filter holds a constant of size {lost[0]:.3g}, and single precision reaches only from "
            f"{SINGLE.tiny:.0e} to {SINGLE.max:.0e}. Choose units that bring it nearer to 1, or precision='double'."
        )


def warn_of_clock(programs: Iterable[Program], start_time: float) -> None:
    """Warn if the model reads a time that floats hold only coarsely."""
    tick = abs(np.spacing(np.float32(start_time)))
    if tick > CLOCK_TICK and any((node.op, node.detail) == (Op.ROW, "t") for each in programs for node in each.nodes):
        warn(
            f"The model reads t, which near start_time={start_time:g} moves in steps of {tick:.2g}. "
            "Count time from a later origin, or use precision='double'."
        )
