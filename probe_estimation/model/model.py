"""The state-space model as its author writes it, and the checks that its arguments fit together."""

import inspect
import pickle
import reprlib
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.errors import unknown_name
from probe_estimation.core.listing import MAX_ROWS, Listed, Listing
from probe_estimation.core.namespace import Parameters, is_attribute_name, is_numeric
from probe_estimation.model import distributed
from probe_estimation.model.distributed import holds_distribution
from probe_estimation.model.flow.rate import STEP_LIMIT, TOLERANCE, Integration
from probe_estimation.model.labelled import covariance_in_order
from probe_estimation.model.signature import NOISE_ARGUMENTS, NOISE_OF, named_arguments
from probe_estimation.model.uncertain import Uncertain, owner_of, restated, uncertain_blocks, with_uncertain_states
from probe_estimation.spaces.bounds import as_bounds
from probe_estimation.spaces.space import (
    Block,
    BlockValues,
    Names,
    Vectors,
    block_values,
    blocks_of,
    by_component,
    declared,
)


def _parameters(values: Mapping[str, Any] | None) -> Parameters:
    if not isinstance(values, Mapping | None):
        raise TypeError(f"parameters must be a dict from name to value, not {type(values).__name__}.")
    checked = {}
    for name, value in (values or {}).items():
        if not isinstance(name, str) or not is_attribute_name(owner_of(name)):
            raise ValueError(f"parameters has the key {name!r}, which cannot be read as p.{name}. Rename it.")
        if is_numeric(value):
            checks.real_array(value, f"parameters[{name!r}]")
            value = checks.frozen(value) if np.ndim(value) else value
        checked[name] = value
    return Parameters(checked)


def _units(values: Mapping[str, str] | None, name: str) -> dict[str, str]:
    if not isinstance(values, Mapping | None) or not all(isinstance(unit, str) for unit in (values or {}).values()):
        raise ValueError(f"{name} is {values!r}. Give a dict from name to text, such as {{'position': 'm'}}.")
    return dict(values or {})


@attrs.frozen(eq=False, repr=False)
class Model(Listed):
    """A state-space model, written for one state in plain NumPy.

    Each function takes the state, and then whichever of these it names: ``u`` (this step's input,
    1-D), ``p`` (the parameters, as attributes), ``dt`` (the step's length) and ``t`` (the time at its
    end). It returns a number, a list, an array, or a dict by name. Noise is added to that result,
    unless the transition names ``w`` or the measurement ``v``: it then comes as that argument, 1-D.

    Parameters
    ----------
    transition : callable
        The next state, shape (n,). What a dict leaves out stays as it is.
    measurement : callable
        The outputs, shape (q,).
    process_noise, measurement_noise : float, array_like, dict or callable
        Covariances, in squared units: a number (times the identity), a diagonal, a matrix, a dict
        with one of those for each block, or a function that names any of ``x``, ``u``, ``p``,
        ``dt``, ``t`` and returns one of those. With ``w`` or ``v``, this sets that argument's size.
        In `measurement_noise`, a distribution from ``pe.noise`` may stand for any variance, or for the whole.
    states : list of str, or dict, optional
        Names of the states, by default ``x0``, ``x1`` and so on. The functions get an array of
        shape (n,). Or a dict from each block's name to its size or its space, such as
        ``"rotation"``. The functions then get the blocks as attributes of ``x``.
    parameters : dict, optional
        Constants. Changing a number or a small array here needs no new compilation. One that is
        `Uncertain` is estimated along with the states.
    outputs : list of str, or dict, optional
        Names of the outputs, or their blocks. Labelled data is matched to them by name.
    inputs : list of str, optional
        Names of the inputs, matched in the same way.
    angles : list of str, optional
        The states and outputs that live on a circle, in radians.
    bounds : dict of str to (float, float), optional
        Limits on states; None stands for no limit. The estimate is brought within them after each
        prediction and update, and its covariance is left as it is.
    bounding : {"clip", "project"}, optional
        How. Clipping moves only the states that are outside. Projecting moves to the most probable
        state within the limits, which takes correlated states along.
    units : dict of str to str, optional
        Units of states, outputs and inputs, for results and plots. Nothing is converted.
    ranges : dict of str to (float, float), optional
        The physical ranges of states. An estimate far outside is reported, and never changed.
    transition_jacobian, measurement_jacobian : callable, optional
        Derivatives, shapes (n, n) and (q, n). They stand in for finite differences if a function
        cannot be traced, and are otherwise only compared with the traced derivative.
    integration : optional
        What `Model.continuous` sets. `transition` is then the rate, and `process_noise` the density.

    Notes
    -----
    ``model.states`` and ``model.outputs`` name every component. A block ``position`` of size 2 has
    ``position_0`` and ``position_1``. In `angles`, `bounds`, `units` and `ranges`, a block's name
    stands for all of its components.

    An argument that ``functools.partial`` has fixed keeps that value, and so does a ``w`` or ``v`` with a default.
    The Jacobians cannot be given along with ``w``, ``v`` or a rotation. An output without noise gets a standard
    deviation of at most 1e-12 of its own size, so that an exact constraint can be imposed at every step.
    """

    transition: Callable[..., Any]
    measurement: Callable[..., Any]
    process_noise: Any
    measurement_noise: Any
    states: Any = checks.field(declared, None)
    parameters: Parameters = attrs.field(default=None, converter=_parameters)
    outputs: Any = checks.field(declared, None)
    inputs: Any = checks.field(checks.names, None)
    angles: Any = checks.field(checks.names, None)
    bounds: Mapping[str, tuple[Any, Any]] = checks.field(as_bounds, None, kw_only=True)
    transition_jacobian: Callable[..., Any] | None = attrs.field(default=None, kw_only=True)
    measurement_jacobian: Callable[..., Any] | None = attrs.field(default=None, kw_only=True)
    bounding: str = checks.field(checks.choice, "clip", known=("clip", "project"), kw_only=True)
    units: dict[str, str] = checks.field(_units, None, kw_only=True)
    ranges: Mapping[str, tuple[Any, Any]] = checks.field(as_bounds, None, kw_only=True)
    integration: Integration | None = attrs.field(default=None, kw_only=True)

    if TYPE_CHECKING:  # The fields above have the types that they are converted to, and these are what callers pass.

        def __init__(
            self,
            transition: Callable[..., Any],
            measurement: Callable[..., Any],
            process_noise: Any,
            measurement_noise: Any,
            states: Iterable[str] | Mapping[str, Any] | None = None,
            parameters: Mapping[str, Any] | None = None,
            outputs: Iterable[str] | Mapping[str, Any] | None = None,
            inputs: Iterable[str] | None = None,
            angles: Iterable[str] | None = None,
            *,
            bounds: Mapping[str, Sequence[float | None]] | None = None,
            transition_jacobian: Callable[..., Any] | None = None,
            measurement_jacobian: Callable[..., Any] | None = None,
            bounding: str = "clip",
            units: Mapping[str, str] | None = None,
            ranges: Mapping[str, Sequence[float | None]] | None = None,
            integration: Integration | None = None,
        ) -> None: ...

    def __attrs_post_init__(self) -> None:
        for name, value in (checked_functions(self) | checked_components(self)).items():
            object.__setattr__(self, name, value)

    @classmethod
    def continuous(
        cls,
        rate: Callable[..., Any],
        measurement: Callable[..., Any],
        noise_density: Any,
        measurement_noise: Any,
        *,
        hold: str = "backward",
        tolerance: float = TOLERANCE,
        max_step: float | None = None,
        step_limit: int = STEP_LIMIT,
        **options: Any,
    ) -> "Model":
        """Make a model from a differential equation, which is integrated with its noise from each row to the next.

        An affine rate is solved exactly. Any other is integrated with error control, whether it is stiff or not.

        Parameters
        ----------
        rate : callable
            The derivative of the state, shape (n,), in state units per unit of time. It takes the state,
            and then any of ``u``, ``p``, ``t`` and ``w``. For blocks it returns a dict, and what that
            leaves out stands still. A rotation's rate is its angular velocity in the body's frame.
        measurement : callable
            As for `Model`.
        noise_density : float, array_like, dict or callable
            The covariance that the state gains in unit time, in the forms of ``process_noise``, by which
            name the model keeps it. If the rate names ``w``, this is the density of that white noise.
        measurement_noise : float, array_like, dict or callable
            As for `Model`.
        hold : {"backward", "forward", "linear"}, optional
            What an input does between rows. It holds since the row before, or until the next row as a
            controller's output does, or it runs straight from row to row.
        tolerance : float, optional
            The relative error that one of the integrator's steps may make, at least 1e-13.
        max_step : float, optional
            The longest of those steps. Set it if the rate has a pulse in ``t`` that a step could pass over.
        step_limit : int, optional
            The most steps that are tried from one row to the next, up to 1,000,000. The run fails past that.
        **options
            The other keywords of `Model`. ``transition_jacobian`` is that of the rate.
        """
        named_arguments(rate, "rate")
        integration = Integration(hold, tolerance, max_step, step_limit)
        return cls(rate, measurement, noise_density, measurement_noise, integration=integration, **options)

    @property
    def hold(self) -> str:
        """What an input does between rows: "backward", unless `Model.continuous` was given another hold."""
        return self.integration.hold if self.integration else "backward"

    def _listing(self) -> Listing:
        def components(names: tuple[str, ...] | None) -> str:
            described = [_block_text(block, self) for block in blocks_of(names or ())]
            rest = len(described) - MAX_ROWS
            return ", ".join(described[:MAX_ROWS]) + f" and {rest} more" * (rest > 0)

        bounds = [f"{low:g} <= {name} <= {high:g}" for name, (low, high) in self.bounds.items()]
        rows = {
            **{kind: components(getattr(self, kind)) for kind in ("states", "outputs", "inputs")},
            **{part: _value_text(getattr(self, part)) for part in ("transition", "measurement")},
            **{part: _value_text(getattr(self, part)) for part in ("process_noise", "measurement_noise")},
            "parameters": ", ".join(f"{name}={_value_text(value)}" for name, value in self.parameters.items()),
            "bounds": ", ".join(bounds) + f" ({self.bounding})" * bool(bounds),
        }
        if self.integration:
            renamed = {"transition": "rate", "process_noise": "noise_density"}
            rows = {renamed.get(name, name): text for name, text in rows.items()} | {"hold": self.hold}
        return Listing("Model", [row for row in rows.items() if row[1]])

    def with_parameters(self, **changes: Any) -> "Model":
        """Return a copy with some parameters changed.

        Parameters
        ----------
        **changes
            New values of existing parameters, or of ``process_noise`` and ``measurement_noise``. Any may
            be made `Uncertain`, and a plain number makes it certain again. ``**{"name.std": 0.1}`` changes
            one of an uncertain parameter's sizes, and ``name.value`` its value.
        """
        changes = restated(self.parameters, changes)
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
        parameters = {**self.parameters, **changes}
        # A parameter that is no longer a state takes along what was said of that state.
        gone = {*uncertain_blocks(self.parameters)} - {*uncertain_blocks(parameters), *(self.outputs or ())}
        marks: dict[str, Any] = {
            kind: {name: value for name, value in getattr(self, kind).items() if name not in gone}
            for kind in ("bounds", "ranges", "units")
        }
        angles = [name for name in self.angles or () if name not in gone] or None
        return attrs.evolve(self, parameters=parameters, angles=angles, **marks, **noises)

    def unpack(self, x: Any) -> BlockValues:
        """Return a state's blocks by name, as the model's functions see them. A rotation comes as a `Rotation`.

        Parameters
        ----------
        x : array_like, shape (..., n)
            Such as ``live.mean`` or ``result.estimate``. If it holds the uncertain parameters, so does the result.
        """
        x, names = checks.real_array(x, "x", missing=True), self.states
        if names and x.shape[-1:] != (len(names),):
            added = uncertain_blocks(self.parameters).blocks
            names = Names.of({block.name: block.space for block in (*blocks_of(names), *added)})
        if not (blocks := blocks_of(names or ())) or x.shape[-1:] != (len(names),):
            raise ValueError(f"x has shape {x.shape}. Give the model's states, {names}, along the last axis.")
        return block_values(blocks, [block.elements(np.array(x[..., block.span])) for block in blocks])

    def __reduce__(self) -> tuple[Any, ...]:
        # Models are usually lambdas, which the standard pickler refuses.
        import cloudpickle

        fields = attrs.asdict(self, recurse=False) | {"parameters": dict(self.parameters)}
        return _restore, (cloudpickle.dumps(fields),)


def _restore(fields: bytes) -> Model:
    return Model(**pickle.loads(fields))


def checked_functions(model: Any) -> dict[str, Any]:
    """Check the functions' arguments and the noises' sizes, and put labelled noises in the model's order."""
    noises = {}
    for name, results in (("transition", model.states), ("measurement", model.outputs)):
        inner = NOISE_ARGUMENTS[name] in named_arguments(getattr(model, name), name)
        if (jacobian := getattr(model, f"{name}_jacobian")) is not None:
            if inner or _curved(model.states, results):
                raise ValueError(
                    f"{name}_jacobian cannot be used with a curved block or with {NOISE_ARGUMENTS[name]}. "
                    "Drop it: the derivatives are found without it."
                )
            named_arguments(jacobian, f"{name}_jacobian")
        if callable(noise := getattr(model, NOISE_OF[name])):
            named_arguments(noise, NOISE_OF[name], state_first=False)
        elif distributed.is_distributed(noise, NOISE_OF[name], inner=inner):
            noises[NOISE_OF[name]] = distributed.checked(noise, results)
        else:
            noises[NOISE_OF[name]] = _constant_noise(noise, name, None if inner else results)
    if model.integration:
        _refuse_dt(model.transition, "rate")
        _refuse_dt(model.process_noise, "noise_density")
    return noises


def _refuse_dt(function: Any, name: str) -> None:
    if callable(function) and "dt" in named_arguments(function, name, state_first=name == "rate"):
        raise TypeError(
            f"{name} takes the argument 'dt', but a continuous model is written for unit time. "
            "Drop dt: the integration accounts for the step's length."
        )


def _constant_noise(noise: Any, name: str, names: tuple[str, ...] | None) -> Any:
    argument = NOISE_OF[name]
    noise = checks.covariance(covariance_in_order(noise, names, argument, complete=name != "transition"), argument)
    if names:
        checks.covariance_factor(noise, len(names), noise_label(argument, names))
    return noise


def noise_label(argument: str, names: tuple[str, ...] | None) -> str:
    """Name a noise in an error, with the blocks that it must cover."""
    blocks = getattr(names, "blocks", ())
    return f"{argument} (for {', '.join(f'{block.name}: {block.size}' for block in blocks)})" if blocks else argument


def checked_components(model: Any) -> dict[str, Any]:
    """Check the names in `angles`, `bounds`, `ranges` and `units`, and key those by component."""
    states, outputs = with_uncertain_states(model.states, model.parameters), model.outputs or ()
    added = uncertain_blocks(model.parameters)
    blocks = [block for names in (states, outputs) for block in getattr(names, "blocks", ())]
    marked = dict.fromkeys([*(model.angles or ()), *(name for each in blocks if each.flat for name in each.periodic)])
    angles = tuple(by_component(marked, states, added, outputs))
    bounds, ranges = by_component(model.bounds, states, added), by_component(model.ranges, states, added)
    units = by_component(model.units, states, added, outputs)
    _require_known("angles", angles, "state or output", (*states, *outputs), "states= and outputs=")
    _require_known("bounds", bounds, "state", states, "states=")
    _require_known("ranges", ranges, "state", states, "states=")
    _require_known("units", units, "name", (*states, *outputs, *(model.inputs or ())), "states=, outputs= and inputs=")
    for argument, names, curved in (("angles", angles, _curved(states, outputs)), ("bounds", bounds, _curved(states))):
        if wrong := [name for name in names if name in curved]:
            raise ValueError(f"{argument} names {wrong[0]!r}, whose block has a curved space of its own. Drop it.")
    for name, limits in bounds.items():
        if name in angles and np.pi < max(map(abs, limits)) < np.inf:
            raise ValueError(f"bounds[{name!r}] reaches past pi, where an angle wraps. Drop it: angles need no bounds.")
    return {"angles": angles or model.angles, "bounds": bounds, "ranges": ranges, "units": units}


def _curved(*vectors: tuple[str, ...] | None) -> list[str]:
    blocks = (block for names in vectors for block in getattr(names, "blocks", ()))
    return [name for block in blocks if not block.flat for name in block.names]


def _require_known(argument: str, names: Iterable[str], kind: str, known: tuple[str, ...], options: str) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"{argument}: {unknown_name(kind, name, known)} Name components with {options}.")


def _block_text(block: Block, model: Any) -> str:
    notes = [str(block.size)] * (block.size > 1) if isinstance(block.space, Vectors) else [type(block.space).__name__]
    notes = notes or ["angle"] * (block.name in (model.angles or ()))
    notes += [unit for unit in dict.fromkeys(model.units.get(name) for name in block.names) if unit]
    return f"{block.name} ({', '.join(notes)})" if notes else block.name


def _value_text(value: Any) -> str:
    if isinstance(value, np.ndarray | np.number | float):
        if np.size(value) > 6 or np.ndim(value) > 1:
            return f"array of shape {np.shape(value)}"
        return np.array2string(np.asarray(value), separator=", ", formatter={"float_kind": "{:.6g}".format})
    if inspect.isroutine(value) and hasattr(value, "__code__"):
        return f"{value.__name__.strip('<>')}({', '.join(inspect.signature(value).parameters)})"
    if holds_distribution(value):
        return textwrap.shorten(repr(value), 200)
    return repr(value) if isinstance(value, Uncertain) and np.size(value.value) <= 6 else reprlib.repr(value)
