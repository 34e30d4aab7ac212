"""A digest of what a study simulates, so that a store can tell its own study from any other."""

import hashlib
from collections.abc import Sequence

import attrs
import numpy as np

from probe_estimation.config.parts import plain
from probe_estimation.results.schema import as_json
from probe_estimation.studies.piece import Simulator
from probe_estimation.studies.setups import Setup


def digest(setups: Sequence[Setup], first: Simulator) -> str:
    """Hash every setup's numbers, and what the first setup's functions compute."""
    hashed = hashlib.sha256()
    for setup in setups:
        hashed.update(as_json(plain([attrs.asdict(setup.scenario, recurse=False), setup.parameters])).encode())
    for bound in (*first.equations.values(), *first.true_equations.values()):
        if hasattr(bound.trace, "key"):
            hashed.update(bound.trace.key.encode())
            continue
        # Without a graph, a function is known by its values, rounded so that another libm gives the same.
        for x, context in bound.samples():
            with np.errstate(all="ignore"):
                values = np.append(bound.values(x[None], context), bound.noise_factor(x, context))
            hashed.update(" ".join(f"{value:.11e}" for value in values).encode())
    return hashed.hexdigest()
