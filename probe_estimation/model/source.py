"""A model's function as a flat function of numbers, on floats or on symbols. Engines see nothing else of it."""

import contextlib
import functools
import linecache
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.checks import covariance_factor
from probe_estimation.core.control import Array, as_array, is_traced
from probe_estimation.core.errors import PACKAGE_FOLDER, unknown_name, warn
from probe_estimation.core.linalg import RESOLUTION
from probe_estimation.core.namespace import Parameters
from probe_estimation.model import distributed, labelled
from probe_estimation.model.equation import Context, Equation, Evaluator
from probe_estimation.model.flow.equation import Flow
from probe_estimation.model.flow.rate import Integration
from probe_estimation.model.model import Model, noise_label
from probe_estimation.model.signature import NOISE_ARGUMENTS, NOISE_OF, as_vector, named_arguments
from probe_estimation.model.switching import AnyModel, modes_of
from probe_estimation.spaces.product import ProductSpace
from probe_estimation.spaces.space import Block, Vectors, block_values


class ReturnedValueError(ValueError):
    """What a function returned does not fit the model's states or outputs."""


def has_blocks(space: ProductSpace) -> bool:
    """Tell whether a vector was declared as a dict of blocks."""
    return bool(getattr(space.names, "blocks", ()))


def elements_at(space: ProductSpace, anchor: Array, x: Array) -> list[Any]:
    """Return each block of a point in a chart: its own numbers if it is flat, else a step from the anchor."""
    return [
        x[block.span] if block.flat else block.space.plus(block.element(anchor[block.span]), x[block.span])
        for block in space.blocks
    ]


def state_argument(space: ProductSpace, anchor: Array, x: Array) -> Any:
    """Return the ``x`` that a function is given. It is a copy, because a model may write into it."""
    if not has_blocks(space):
        return x.copy()
    return block_values(space.blocks, elements_at(space, anchor, x.copy()))


def returned_blocks(name: str, blocks: tuple[Block, ...], returned: Any) -> Mapping[str, Any] | None:
    """Return a function's value by block, with the names checked, or None if it is one flat vector."""
    if len(blocks) == 1 and not blocks[0].flat and not isinstance(returned, Mapping):
        return {blocks[0].name: returned}
    if isinstance(returned, np.ndarray | list | float):
        return None
    known = [block.name for block in blocks]
    if not isinstance(returned, Mapping):
        parts = labelled.entries(returned)
        return parts if parts is not None and set(parts) == set(known) else None
    for key in returned:
        if key not in known:
            raise ReturnedValueError(f"{name} returned a dict with a wrong key. {unknown_name('block', key, known)}")
    return returned


def accepted(name: str, block: Block, value: Any) -> Any:
    """Check one returned block, and make it an element of its space."""
    try:
        return block.accept(value)
    except ValueError as error:
        raise ReturnedValueError(f"{name} returned a wrong block {block.name!r}: {error}") from None


def rate_in_chart(space: ProductSpace, rates: Mapping[str, Any], anchor: Array, x: Array) -> Array:
    """Join the rates of blocks into that of a point in a chart. A block that has none stands still."""
    parts = [block_rate(block, rates) for block in space.blocks]
    return space.transported(anchor, x, as_array(np.concatenate(parts))[:, None], np.linalg.solve)[:, 0]


def block_rate(block: Block, rates: Mapping[str, Any]) -> Array:
    """Check one block's rate, which is a plain vector whatever the block's space."""
    return accepted("rate", Block(block.name, Vectors(block.size), 0), rates.get(block.name, np.zeros(block.size)))


def checked_vector(name: str, space: ProductSpace, returned: Any) -> Array:
    """Flatten what a function returned as one vector, and check its length."""
    if space.curved:
        raise ReturnedValueError(
            f"{name} returned a {type(returned).__name__}. Return a dict by block, such as "
            f"{{{space.curved[0].name!r}: ...}}."
        )
    value = as_vector(returned)
    if len(value) != len(space):
        raise ReturnedValueError(
            f"{name} returned {len(value)} value(s), but must return {len(space)}: one for each of {list(space.names)}."
        )
    return value


def flattened(space: ProductSpace, elements: Sequence[Any], origin: Array, charted: Array) -> Array:
    """Join elements into one vector. Curved ones become steps from `origin` if `charted`, or else coordinates."""

    def numbers(block: Block, element: Any) -> Array:
        if block.flat:
            return element
        step = lambda: as_array(block.space.minus(element, block.element(origin[block.span])))
        if is_traced(charted):
            return np.where(charted[0] != 0, step(), block.coordinates(element))
        return step() if charted[0] else block.coordinates(element)

    return as_array(np.concatenate([numbers(*pair) for pair in zip(space.blocks, elements, strict=True)]))


@attrs.frozen(eq=False)
class Source:
    """One of a model's two functions, with its sizes and the arguments that it and its noise name.

    It is evaluated at a point of `size` numbers: the state in the chart that the context gives, followed by
    the noise if the function takes that as ``w`` or ``v``. `source_of` makes and checks one.
    """

    name: str
    function: Callable[..., Any]
    wants: tuple[str, ...]
    noise_name: str
    noise: Any  # a function, or the factor of a constant covariance
    noise_wants: tuple[str, ...]
    p: Parameters
    states: ProductSpace
    results: ProductSpace
    inputs: int
    inner_noise: int = 0
    own_jacobian: Callable[..., Any] | None = None
    jacobian_wants: tuple[str, ...] = ()
    layout: distributed.Layout = ()  # of the distributions in the noise
    integration: Integration | None = None  # The function is a rate, if this is set.

    @property
    def size(self) -> int:
        """The number of a point's components."""
        return len(self.states) + self.inner_noise

    @property
    def noise_size(self) -> int:
        """The number of the noise's components."""
        return self.inner_noise or len(self.results)

    @functools.cached_property
    def _takes_point(self) -> bool:
        return not (self.inner_noise or has_blocks(self.states))

    @functools.cached_property
    def _flat_shape(self) -> tuple[int] | None:
        return None if self.results.curved else (len(self.results),)

    def equation(self, evaluator: Evaluator) -> Equation:
        """Return the equation that an engine's evaluator of this source makes."""
        inner, constant = bool(self.inner_noise), isinstance(self.noise, np.ndarray)
        varies = inner or "x" in self.noise_wants or distributed.count_terms(self.layout) > 1
        if self.integration:
            states, size = self.states, self.inner_noise
            return Flow(
                evaluator, states, states, integration=self.integration, white_noise=size, density_varies=varies
            )
        may_vanish = inner or not constant or self.noise.ndim < 2 or bool(self.noise.diagonal().min() < RESOLUTION)
        return Equation(
            evaluator, self.states, self.results, self.inner_noise, varies, may_vanish, distributed=self.layout
        )

    def localized(self, state: Array, context: Context) -> tuple[Array, Context]:
        """Return the point and the context at which a filter evaluates about a state."""
        return self._direct.charted(state, context)

    def anchored(self, state: Array, context: Context) -> tuple[Array, Context]:
        """Return the same, but asking for the result's own coordinates. This does not call the function."""
        return self._direct.anchored(state, context)

    @property
    def _direct(self) -> Equation:
        return self.equation(self)  # type: ignore[arg-type]  # To find a chart's origin, `values` is enough.

    def values(self, points: Array, context: Context) -> Array:
        """Evaluate at each row of `points`."""
        return np.array([self.value(point, context) for point in points])

    def value(self, x: Array, context: Context) -> Array:
        """Evaluate at one point."""
        returned = self.call(self.function, self.wants, x, context)
        # A model that cannot be traced is called for every point, and the checks below would cost as much as it does.
        if type(returned) is np.ndarray and returned.dtype == float and returned.shape == self._flat_shape:
            return returned
        given = returned_blocks(self.name, self.results.blocks, returned)
        if given is None:
            return checked_vector(self.name, self.results, returned)
        if self.integration:
            return rate_in_chart(self.states, given, context.anchor, x)
        kept = elements_at(self.states, context.anchor, x) if self.name == "transition" else None
        found = []
        for k, block in enumerate(self.results.blocks):
            if block.name in given:
                found.append(accepted(self.name, block, given[block.name]))
            elif kept is None:
                raise ReturnedValueError(f"{self.name} returned no block {block.name!r}. Return every output.")
            else:
                found.append(kept[k])
        return flattened(self.results, found, context.origin, context.charted)

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the lower-triangular factor of the noise covariance."""
        if not callable(self.noise):
            return self.noise
        return covariance_factor(self.noise_covariance(x, context), self.noise_size, self.noise_name)

    def noise_covariance(self, x: Array, context: Context) -> Array:
        """Call the noise function, which gives a number, a diagonal or a matrix."""
        if self.layout:
            return self._separated(x, context)[0]
        returned = self.returned_noise(x, context)
        names = None if {"w", "v"} & set(self.wants) else self.results.names
        complete = self.name != "transition"
        return as_array(labelled.covariance_in_order(returned, names, self.noise_name, complete=complete))

    def returned_noise(self, x: Array, context: Context) -> Any:
        """Call the noise function, and return whatever it does."""
        return self.noise(**self.arguments(self.noise_wants, context, x))

    def distributions(self, x: Array, context: Context) -> distributed.Distributions:
        """Call the noise function, and return the distributions in what it gives."""
        return self._separated(x, context)[1]

    def noise_term(self, term: int, pair: Array, x: Array, context: Context) -> Array:
        """Evaluate one term of those distributions."""
        return distributed.term_of(self.distributions(x, context), term, pair)

    def _separated(self, x: Array, context: Context) -> tuple[Array, distributed.Distributions]:
        outputs = lambda: self.value(x, context)
        covariance, found = distributed.separated(self.returned_noise(x, context), self.results.names, outputs)
        if self.layout and distributed.layout_of(found) != self.layout:
            raise ValueError(
                f"{self.noise_name} does not always give an output the same kind of noise. Return the same "
                "distributions, with the same number of parts, at every row, and change only their numbers."
            )
        return covariance, found

    def jacobian(self, x: Array, context: Context) -> Array:
        """Call the Jacobian that the user supplied, and check its shape."""
        shape = (len(self.results), self.size)
        matrix = np.array(self.call(self.own_jacobian, self.jacobian_wants, x, context), dtype=float)
        if np.squeeze(matrix).shape != tuple(length for length in shape if length > 1):
            raise ValueError(f"{self.name}_jacobian returned shape {matrix.shape}. Return shape {shape}.")
        return matrix.reshape(shape)

    def call(self, function: Any, wants: tuple[str, ...], x: Array, context: Context) -> Any:
        """Call a function that takes the state first, and return whatever it does."""
        state = x.copy() if self._takes_point else self._argument("x", context, x)
        return function(state, **self.arguments(wants, context, x)) if wants else function(state)

    def arguments(self, names: tuple[str, ...], context: Context, x: Array | None = None) -> dict[str, Any]:
        """Pick the named arguments. Arrays are copied, because a model may write into them."""
        return {name: self._argument(name, context, x) for name in names}

    def _argument(self, name: str, context: Context, x: Any) -> Any:
        match name:
            case "x":
                return state_argument(self.states, context.anchor, x[: len(self.states)])
            case "w" | "v":
                return x[len(self.states) :].copy()
            case "u":
                return context.u.copy()
            case "p":
                return self.p
        return getattr(context, name)


def names_argument(model: AnyModel, argument: str, equations: Iterable[str] = NOISE_OF) -> bool:
    """Tell whether the transition or the measurement, or the noise of either, names an argument."""
    return any(
        argument in named_arguments(getattr(mode, name), name) + _noise_arguments(getattr(mode, NOISE_OF[name]))
        for mode in modes_of(model).values()
        for name in equations
    )


def counts_steps(model: AnyModel) -> bool:
    """Tell whether a model takes any step for a whole one, so that splitting a step in two adds noise or motion."""

    def counts(mode: Model) -> bool:
        mode = getattr(mode.transition, "declared", mode)
        wants, noise = named_arguments(mode.transition, "transition"), mode.process_noise
        if "dt" in _noise_arguments(noise):
            return False
        return "dt" not in wants or ("w" not in wants and (callable(noise) or bool(np.any(noise))))

    return any(mode.integration is None and counts(mode) for mode in modes_of(model).values())


def _noise_arguments(noise: Any) -> tuple[str, ...]:
    return named_arguments(noise, "noise", state_first=False) if callable(noise) else ()


def state_space(model: AnyModel, n: int) -> ProductSpace:
    """Name the states, and check their number against the prior's."""
    if model.states is not None and len(model.states) != n:
        rotations = " A rotation is its rotation vector there, of 3 numbers." * any(
            block.alternative_names for block in model.states.blocks
        )
        raise ValueError(
            f"prior has {n} state(s), but the model has {len(model.states)}: {list(model.states)}. "
            f"Give a mean of shape (state,), or (run, state) for a batch.{rotations}"
        )
    names = model.states or tuple(f"x{i}" for i in range(n))
    return ProductSpace(names, model.angles or (), tuple(model.bounds.items()), model.bounding == "project")


def source_of(model: Model, name: str, mean: Array, context: Context) -> Source:
    """Return a model's transition or measurement, checked at the prior's mean and one row."""
    function, jacobian, noise = (getattr(model, part) for part in (name, f"{name}_jacobian", NOISE_OF[name]))
    if distributed.holds_distribution(noise):
        noise = functools.partial(_constant, noise)
    states = state_space(model, len(mean))
    results = states if name == "transition" else ProductSpace(model.outputs or ("z0",), model.angles or ())
    source = Source(
        name=name,
        function=function,
        wants=named_arguments(function, name),
        noise_name=NOISE_OF[name],
        noise=noise,
        noise_wants=_noise_arguments(noise),
        p=model.parameters,
        states=states,
        results=results,
        inputs=len(context.u),
        own_jacobian=jacobian,
        integration=model.integration if name == "transition" else None,
        jacobian_wants=named_arguments(jacobian, f"{name}_jacobian") if jacobian else (),
    )
    trial = _Trial(mean, context, sized=name == "transition" or model.outputs is not None)
    if NOISE_ARGUMENTS[name] in source.wants:
        source = trial.with_inner_noise(source)
    source = trial.with_distributions(trial.with_results(source))
    trial.check_noise_is_read(source)
    covered = noise_label(source.noise_name, None if source.inner_noise else source.results.names)
    factor = checks.covariance_factor(trial.covariance(source), source.noise_size, covered)
    return source if callable(noise) else attrs.evolve(source, noise=checks.frozen(factor))


def _constant(value: Any) -> Any:
    return value


@attrs.frozen(eq=False)
class _Trial:
    """First calls at the prior's mean. `sized` says whether the number of results is known beforehand."""

    mean: Array
    context: Context
    sized: bool

    def covariance(self, source: Source) -> Array:
        """Return the noise's covariance, in the form in which it was given."""
        if not callable(source.noise):
            return source.noise
        with self._explained(source, source.noise_name):
            returned = source.noise_covariance(*self._arguments(source))
        return checks.covariance(returned, f"The value of {source.noise_name}")

    def with_results(self, source: Source) -> Source:
        """Count the outputs if they have no names, and check what the function returns."""
        if not self.sized:
            with self._explained(source, source.name):
                returned = source.call(source.function, source.wants, *self._arguments(source))
                if isinstance(returned, Mapping):
                    raise ReturnedValueError("measurement returned a dict. Declare its blocks, with outputs={...}.")
                count = len(as_vector(returned))
            if not 0 < count <= checks.MAX_OUTPUTS:
                raise ValueError(f"measurement returned {count} outputs. Return from 1 to {checks.MAX_OUTPUTS}.")
            return attrs.evolve(source, results=ProductSpace(tuple(f"z{i}" for i in range(count))))
        self._value(source)
        return source

    def with_distributions(self, source: Source) -> Source:
        """Note which outputs have a distribution, if any has."""
        if not self._is_distributed(source):
            return source
        with self._explained(source, source.noise_name):
            return attrs.evolve(source, layout=distributed.layout_of(source.distributions(*self._arguments(source))))

    def _is_distributed(self, source: Source) -> bool:
        with self._explained(source, source.noise_name):
            returned = source.returned_noise(*self._arguments(source)) if callable(source.noise) else None
        inner = NOISE_ARGUMENTS[source.name] in source.wants
        return distributed.is_distributed(returned, source.noise_name, inner=inner)

    def with_inner_noise(self, source: Source) -> Source:
        """Give ``w`` or ``v`` the size of its covariance.

        A single number stands for one component, or for one for each result if the function has a use for them.
        """
        self._is_distributed(source)  # This refuses a distribution.
        if (covariance := self.covariance(source)).ndim:
            return attrs.evolve(source, inner_noise=len(covariance))
        narrow = attrs.evolve(source, inner_noise=1)
        count = len(source.results) if self.sized else len(source.states)
        try:
            narrow = self.with_results(narrow)
        except ValueError:
            return attrs.evolve(source, inner_noise=count)
        wide = attrs.evolve(narrow, inner_noise=len(narrow.results))
        draws = 0.1 / np.arange(1, wide.inner_noise + 1)
        with contextlib.suppress(ValueError):
            if not np.array_equal(self._value(wide, draws), self._value(narrow, draws[:1]), equal_nan=True):
                argument, count = NOISE_ARGUMENTS[source.name], wide.inner_noise
                warn(
                    f"{source.noise_name} is one number, so {argument} is given {count} independent components. "
                    f"Give a list of {count} variances to confirm that, or a list of one if they are a single noise."
                )
                return wide
        return narrow

    def check_noise_is_read(self, source: Source) -> None:
        """Warn if the last component of ``w`` or ``v`` is never read, as when the variances are listed by state."""
        if source.inner_noise < 2:
            return
        # To learn whether the function reads the noise's last entry, set it to NaN, which shows even when multiplied by
        # zero.
        marked = np.append(np.zeros(source.inner_noise - 1), np.nan)
        with contextlib.suppress(ValueError):
            if np.array_equal(self._value(source, marked), self._value(source)):
                argument = NOISE_ARGUMENTS[source.name]
                warn(
                    f"{source.noise_name} has {source.inner_noise} components, but at the first row {source.name} does "
                    f"not read {argument}[{source.inner_noise - 1}]. Give a variance for each component of {argument}, "
                    "in its order, and no more."
                )

    def _value(self, source: Source, noise: Array | None = None) -> Array:
        x, context = self._arguments(source)
        with self._explained(source, source.name):
            return source.value(x if noise is None else np.concatenate([x[: len(self.mean)], noise]), context)

    def _arguments(self, source: Source) -> tuple[Array, Context]:
        return source.anchored(self.mean, self.context)

    @contextlib.contextmanager
    def _explained(self, source: Source, label: str) -> Iterator[None]:
        noise = ""
        if source.inner_noise and label == source.name:
            noise = (
                f" {NOISE_ARGUMENTS[label]} has {source.inner_noise} component(s), the size of {source.noise_name}: "
                "give that a variance for each component that the function reads."
            )
        try:
            with np.errstate(all="ignore"):
                yield
        except ReturnedValueError as error:
            raise ValueError(f"{error}{noise}") from None
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"{label} failed at the prior's mean, with {len(self.mean)} state(s) and {source.inputs} input(s): "
                f"{str(error).rstrip('. ')}{_failing_line(error)}. "
                f"Check it against the sizes of prior and inputs.{noise}"
            ) from error


def _failing_line(error: Exception) -> str:
    """Quote the line of the user's own function that failed. In a returned dict, that names the block."""
    places = ((frame.f_code.co_filename, row) for frame, row in traceback.walk_tb(error.__traceback__))
    line = next((linecache.getline(*place).strip() for place in places if PACKAGE_FOLDER not in place[0]), "")
    return f", in `{line}`" if line else ""
