"""The state-space model, as its author writes it."""

import keyword
import pickle
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name
from probe_estimation.core.signature import named_arguments

Noise = Array | Callable[..., Any]


class Parameters(Mapping[str, Any]):
    """A read-only mapping whose entries are also attributes: the ``p`` of a model's functions."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(unknown_name("parameter", name, self.__dict__) + " Add it to parameters=.")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("Parameters are read-only. Use model.with_parameters(...) for a changed copy.")

    def __getitem__(self, name: str) -> Any:
        return self.__dict__[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.__dict__)

    def __len__(self) -> int:
        return len(self.__dict__)

    def __repr__(self) -> str:
        return repr(self.__dict__)


def _parameters(values: Mapping[str, Any] | None) -> Parameters:
    if not isinstance(values, Mapping | None):
        raise TypeError(f"parameters must be a dict from name to value, not {type(values).__name__}.")
    checked = {}
    for name, value in (values or {}).items():
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name) or hasattr(Mapping, name):
            raise ValueError(f"parameters has the key {name!r}, which cannot be read as p.{name}. Rename it.")
        if is_numeric(value):
            checks.real_array(value, f"parameters[{name!r}]")
            value = checks.frozen(value) if np.ndim(value) else value
        checked[name] = value
    return Parameters(checked)


def is_numeric(value: Any) -> bool:
    """Tell a number or a regular array of numbers from any other parameter, such as a table or a flag."""
    try:
        return isinstance(value, int | float | np.number | list | tuple | np.ndarray) and (
            np.asarray(value).dtype.kind in "iuf"
        )
    except ValueError:  # a ragged list
        return False


def _noise(value: Any, name: str) -> Noise:
    return value if callable(value) else checks.covariance(value, name)


def as_bounds(values: Mapping[str, Any] | None, name: str) -> dict[str, tuple[float, float]]:
    """Check a dict from state name to (lower, upper), where None stands for no limit."""
    bounds = {}
    for state, pair in dict(values or {}).items():
        try:
            low, high = pair
            low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low <= high:
            raise ValueError(f"{name}[{state!r}] is {pair!r}. Give (lower, upper), with None for no limit.")
        bounds[state] = (low, high)
    return bounds


@attrs.frozen(eq=False)
class Model:
    """A state-space model with additive Gaussian noise, written for one state in plain NumPy.

    Each function takes the state, shape (n,), and then whichever of these it names: ``u`` (this
    step's input, 1-D), ``p`` (the parameters, as attributes), ``dt`` (the step's length) and ``t``
    (the time at its end). It returns a number, a list or an array.

    Parameters
    ----------
    transition : callable
        The next state, shape (n,), without noise.
    measurement : callable
        The outputs, shape (q,), without noise.
    process_noise, measurement_noise : float, array_like or callable
        Covariances, in squared units: a number (times the identity), a diagonal, a matrix, or a
        function that names any of ``x``, ``u``, ``p``, ``dt``, ``t`` and returns one of those.
    states : list of str, optional
        Names of the states. By default ``x0``, ``x1`` and so on.
    parameters : dict, optional
        Constants. Changing a number or a small array here needs no new compilation.
    outputs, inputs : list of str, optional
        Names of the outputs and inputs. Labelled data is matched to them by name.
    angles : list of str, optional
        The states and outputs that live on a circle, in radians.
    bounds : dict of str to (float, float), optional
        Limits on states; None stands for no limit. The estimate is clipped to them after each
        prediction and update, and its covariance is left as it is.
    transition_jacobian, measurement_jacobian : callable, optional
        Derivatives, shapes (n, n) and (q, n). They are used only for a function that cannot be
        traced, in place of finite differences.
    """

    transition: Callable[..., Any]
    measurement: Callable[..., Any]
    process_noise: Any = checks.field(_noise)
    measurement_noise: Any = checks.field(_noise)
    states: Any = checks.field(checks.names, None)
    parameters: Parameters = attrs.field(default=None, converter=_parameters)
    outputs: Any = checks.field(checks.names, None)
    inputs: Any = checks.field(checks.names, None)
    angles: Any = checks.field(checks.names, None)
    bounds: dict[str, tuple[float, float]] = checks.field(as_bounds, None, kw_only=True)
    transition_jacobian: Callable[..., Any] | None = attrs.field(default=None, kw_only=True)
    measurement_jacobian: Callable[..., Any] | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        for name in ("transition", "measurement"):
            named_arguments(getattr(self, name), name)
            if (jacobian := getattr(self, f"{name}_jacobian")) is not None:
                named_arguments(jacobian, f"{name}_jacobian")
        for name, labels in (("process_noise", self.states), ("measurement_noise", self.outputs)):
            if callable(noise := getattr(self, name)):
                named_arguments(noise, name, state_first=False)
            elif labels:
                checks.covariance_factor(noise, len(labels), name)
        components = (*(self.states or ()), *(self.outputs or ()))
        for name in self.angles or ():
            if name not in components:
                complaint = unknown_name("state or output", name, components)
                raise ValueError(f"angles: {complaint} Name components with states= and outputs=.")
        for name in self.bounds:
            if name not in (self.states or ()):
                complaint = unknown_name("state", name, self.states or ())
                raise ValueError(f"bounds: {complaint} Name the states with states=.")
            if name in (self.angles or ()) and np.pi < max(map(abs, self.bounds[name])) < np.inf:
                raise ValueError(
                    f"bounds[{name!r}] reaches past pi, where an angle wraps. Drop it: angles need no bounds."
                )

    def with_parameters(self, **changes: Any) -> "Model":
        """Return a copy with some parameters changed.

        Parameters
        ----------
        **changes
            New values of existing parameters, or of ``process_noise`` and ``measurement_noise``.
        """
        noises = {
            name: changes.pop(name)
            for name in ("process_noise", "measurement_noise")
            if name in changes and name not in self.parameters
        }
        for name in changes:
            if name not in self.parameters:
                raise ValueError(
                    unknown_name("parameter", name, [*self.parameters, "process_noise", "measurement_noise"])
                )
        return attrs.evolve(self, parameters={**self.parameters, **changes}, **noises)

    def __reduce__(self) -> tuple[Any, ...]:
        # Models are usually lambdas, which the standard pickler refuses.
        import cloudpickle

        fields = attrs.asdict(self, recurse=False) | {"parameters": dict(self.parameters)}
        return _restore, (cloudpickle.dumps(fields),)


def _restore(fields: bytes) -> Model:
    return Model(**pickle.loads(fields))
