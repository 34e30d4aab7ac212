"""What running a filter asks of its configuration, be that a pipeline or a particle filter."""

import abc
from collections.abc import Mapping
from typing import Any

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import State
from probe_estimation.estimators.protocol import Estimator
from probe_estimation.model.equation import Context, Equation
from probe_estimation.model.switching import AnyModel
from probe_estimation.registry import parts


class FilterConfig(abc.ABC):
    """The options of a filter. Its members with an underscore are for this library."""

    __slots__ = ()
    gate: float | None
    _watches_angles: Any = False  # whether `_notices` reads ``widest``, the largest variance that each angle has had

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Describe the filter in plain data that JSON and TOML can hold."""

    @abc.abstractmethod
    def _estimator(self, model: AnyModel | None) -> Estimator[Any]: ...

    @abc.abstractmethod
    def _notices(self, equations: Mapping[str, Equation], prior: Belief, state: State, context: Context) -> State: ...

    def _parts(self) -> list[tuple[str, str, Any]]:
        """List the field, the kind and the instance of each pluggable part."""
        return []


def check_size(config: FilterConfig, n: int) -> None:
    """Let each part refuse a number of states before any work is done."""
    for _, _, part in config._parts():
        if hasattr(part, "check_size"):
            part.check_size(n)


def origins(config: FilterConfig) -> dict[str, str]:
    """Map each package that supplies a part to its version."""
    return {name: version for _, kind, part in config._parts() for name, version in parts.origin_of(kind, part).items()}
