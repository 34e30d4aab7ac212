"""What running a filter asks of its configuration, be that a pipeline or a particle filter."""

import abc
import inspect
from collections.abc import Mapping
from typing import Any, Self

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import State
from probe_estimation.estimators.protocol import Estimator
from probe_estimation.model.equation import Context, Equation
from probe_estimation.model.switching import AnyModel
from probe_estimation.registry import parts


class FilterConfig(abc.ABC):
    """The options of a filter. `Filter` adds the calls that run it."""

    __slots__ = ()
    gate: Any = None  # A filter that has a gate names it so, and the warnings of ignored readings then speak of it.
    _watches_angles: Any = False  # whether `doubts` reads ``widest``, the largest variance that each angle has had

    @abc.abstractmethod
    def estimator(self, model: AnyModel) -> Estimator[Any]:
        """Return the mathematics that filters this model.

        Parameters
        ----------
        model : Model or SwitchingModel
            Raise ValueError for one that the filter cannot serve.
        """

    def doubts(self, equations: Mapping[str, Equation], prior: Belief, state: State, context: Context) -> State:
        """Return the text of each warning that the estimator's state calls for, by its kind. By default there is none.

        Parameters
        ----------
        equations : dict
            The model's ``transition`` and ``measurement``.
        prior : Belief
        state : dict of str to ndarray
            The fields of the estimator's state at the end of a run, each with a last axis for the run.
        context
            The last row's ``u``, ``dt`` and ``t``.
        """
        return {}

    def to_dict(self) -> dict[str, Any]:
        """Describe the filter in plain data that JSON and TOML can hold. Results record this."""
        options = parts.arguments_of(self)
        nested = {name: each.to_dict() for name, each in options.items() if isinstance(each, FilterConfig)}
        return {"estimator": parts.name_of("estimator", self)} | parts.plain(options | nested)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Build a filter from what `to_dict` gave. ``estimator`` names a registered one, and the rest are its options.

        Parameters
        ----------
        data : dict
            Without ``estimator``, it describes the class that this is called on: for `Filter`, a `Pipeline` or a
            `ParticleFilter`. A pipeline may be ``{"preset": ..., <changes>}``. A part named ``module:Class`` is
            imported, which runs that module's code.
        """
        options = dict(data)
        name = options.pop("estimator", "particles" if "particles" in options else "pipeline")
        chosen: Any = (
            parts.class_named("estimator", name, "estimator") if "estimator" in data or inspect.isabstract(cls) else cls
        )
        return chosen._of_options(options)

    @classmethod
    def _of_options(cls, options: dict[str, Any]) -> Self:
        return parts.instantiate(cls, options, cls.__name__)

    def _parts(self) -> list[tuple[str, str, Any]]:
        """List the field, the kind and the instance of each pluggable part."""
        nested = [each for each in parts.arguments_of(self).values() if isinstance(each, FilterConfig)]
        return [("estimator", "estimator", self), *(part for each in nested for part in each._parts())]


def check_size(config: FilterConfig, n: int) -> None:
    """Let each part refuse a number of states before any work is done."""
    for _, _, part in config._parts():
        if hasattr(part, "check_size"):
            part.check_size(n)


def origins(config: FilterConfig) -> dict[str, str]:
    """Map each package that supplies a part to its version."""
    return {name: version for _, kind, part in config._parts() for name, version in parts.origin_of(kind, part).items()}
