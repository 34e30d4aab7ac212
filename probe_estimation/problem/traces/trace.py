"""Tracing one function of a model, with its noise, into formulas that can be evaluated and differentiated."""

import copy
import functools
import hashlib
import math
import threading
from collections.abc import Callable, Collection
from typing import Any, NoReturn

import attrs
import numpy as np

from probe_estimation.compiler.derivatives import gradients
from probe_estimation.compiler.graph.nodes import TRUTHS, Node, Op, Value, View, in_order
from probe_estimation.compiler.tracing.arrays.unrolled import array_of, bare, plain_if_constant, values_of
from probe_estimation.compiler.tracing.arrays.whole import Whole, viewing
from probe_estimation.compiler.tracing.formula import Formula, inlined
from probe_estimation.compiler.tracing.paths import Way, on_every_path
from probe_estimation.compiler.tracing.recorder import Recorder
from probe_estimation.compiler.tracing.stand_ins.namespaces import isolated
from probe_estimation.compiler.tracing.symbol import refuse
from probe_estimation.core.control import Array, as_array
from probe_estimation.core.forks import held_at_fork
from probe_estimation.core.namespace import Parameters, is_numeric
from probe_estimation.core.tables import Rows
from probe_estimation.data.missing_inputs import MAYBE, SURELY
from probe_estimation.model.distributed import FUNCTION, Layout, count_terms
from probe_estimation.model.equation import Context
from probe_estimation.model.source import Source

# Larger arrays of parameters are tables or fixed matrices. Unless they are being fitted, they are constants.
MAX_ARGUMENT_ARRAY = 16
# A constant matrix with this many entries, and at least this share of them not zero, stays one product.
DENSE_ENTRIES, DENSE_SHARE = 40, 0.25

_KEEP_FINITE = frozenset(
    {Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.NEGATIVE, Op.ABSOLUTE, Op.SIN, Op.COS, Op.MATRIX, Op.ENTRY}
)


_lock = held_at_fork(threading.RLock())  # Threads share a trace, whose graph grows as derivatives are taken.


class _ModelRecorder(Recorder):
    """Unrolls everything but a product with a dense constant matrix."""

    in_model = True

    def __init__(self) -> None:
        super().__init__()
        self.keeps_products = True
        self.fitted: set[Node] = set()  # the parameters' arguments, if a large array is among them
        self._seen: set[Node] = set()
        self._doubtful: set[Node] = set()

    def product(self, left: Array, right: Array) -> Any:
        matrix, vector = (left, right) if left.ndim == 2 else (right.T, left)
        if self.keeps_products and (matrix.ndim, vector.shape) == (2, matrix.shape[1:]):
            matrix, enough = plain_if_constant(matrix), max(DENSE_ENTRIES, DENSE_SHARE * matrix.size)
            if matrix.dtype != object and np.count_nonzero(matrix) >= enough and np.isfinite(matrix).all():
                if plain_if_constant(vector) is not vector:
                    return bare(matrix @ plain_if_constant(vector))
                node = self.graph.node(Op.MATRIX, *map(self.graph.operand, values_of(vector)), detail=Rows(matrix))
                return array_of([self.graph.node(Op.ENTRY, node, detail=k) for k in range(len(matrix))], (len(matrix),))
        return super().product(left, right)

    def stack(self, array: Array) -> Whole | None:
        """Put a large array that is being fitted in a block, so that reading one entry costs the same at any size."""
        if not self.fitted or array.size <= MAX_ARGUMENT_ARRAY:
            return None
        entries = list(map(self.graph.operand, values_of(array)))
        if any(each.op == Op.ARGUMENT for each in in_order(entries, set(self.fitted))):
            return None
        return viewing(self.graph.node(Op.STACK, *entries, size=array.size), View.dense(array.shape))

    def may_be_nan(self, node: Node) -> bool:
        """Tell whether a node can be NaN or infinite for ordinary, finite arguments."""
        for each in in_order([node], self._seen):
            if each.op == Op.NUMBER:
                doubtful = not math.isfinite(each.detail)
            elif each.op in _KEEP_FINITE or each.op == Op.WHERE:
                doubtful = not self._doubtful.isdisjoint(each.operands)
            else:
                doubtful = each.op not in (Op.ARGUMENT, Op.LOAD, *TRUTHS)
            if doubtful:
                self._doubtful.add(each)
        return node in self._doubtful

    def iterate(self, *_: Any) -> NoReturn:  # type: ignore[override]
        refuse("it uses iterate, which is for stages; write a fixed number of passes with for")


class Trace:
    """The formulas of one equation. Their arguments are x, the arrays of the context, then the `constants`.

    Free parameters are among the constants, so models that differ only in those have the same `key`, and
    share their compiled code. `noise` is the formula of the noise's covariance, and None if that is constant.
    `terms` are those of the distributions in the noise, and take two more arguments at the end.

    Parameters
    ----------
    source : Source
    x, context
        An example of the arguments, of which only the shapes matter.
    free : collection of str
        The parameters that are to be arguments. The others can be used wherever a plain number is needed.
    way : Way
        How the user's functions are called.
    """

    def __init__(self, source: Source, x: Array, context: Context, free: Collection[str], way: Way) -> None:
        self._source, self._example = source, (x, context, free, way)
        self._recorder = _ModelRecorder()
        self._arguments: list[Node] = []
        self._constants: list[float] = []
        self.size, self.results = len(x), len(source.results)
        self.free = tuple(name for name in source.p if name in free)  # in the order of `constants`
        with self._recorder.recording():
            x, context = self._like(x), Context(*map(self._like, context))
            p = Parameters({name: self._freed(value) if name in free else value for name, value in source.p.items()})
            if any(np.size(source.p[name]) > MAX_ARGUMENT_ARRAY for name in self.free):
                self._recorder.fitted = set(self._arguments[-len(self._constants) :])
            source = on_twins(attrs.evolve(source, p=p), stand_ins=way.stand_ins)
            self._entries = dict(enumerate(values_of(on_every_path(lambda: source.value(x, context), way))))
            self.noise = None
            if callable(source.noise):
                self.noise = _formula_of(on_every_path(lambda: source.noise_covariance(x, context), way))
            pair = self._like(np.zeros(2 if source.layout else 0))
            terms = (
                functools.partial(source.noise_term, k, pair, x, context) for k in range(count_terms(source.layout))
            )
            self.terms = [_formula_of(on_every_path(term, way)) for term in terms]
        function = Formula.of(self._entries, (self.results,))
        self.constants = np.array(self._constants, dtype=float)
        parts = [repr((self.size, [np.shape(part) for part in context], len(self._arguments))).encode()]
        parts += [formula.description for formula in (function, self.noise, *self.terms) if formula]
        parts += [repr(form).encode() for form in source.layout]
        self.key = hashlib.sha256(b"\0".join(parts)).hexdigest()
        self._formulas = _formulas_of(self.key)
        self._formulas.setdefault(0, function)

    def with_parameters(self, source: Source) -> "Trace | None":
        """Return this trace for the same functions with other parameters, or None if it has fixed one that differs."""
        for name, old in self._source.p.items():
            new = source.p[name]
            if is_numeric(old) and (_form(new) != _form(old) or (name not in self.free and np.any(new != old))):
                return None
        other = copy.copy(self)
        other._source, other.constants = source, np.concatenate([(), *map(source.p.get, self.free)], axis=None)
        return other

    def is_current(self) -> bool:
        """Tell whether calling the function on symbols again gives the same graph."""
        try:
            again = Trace(self._source, *self._example)
        except Exception:
            return False
        return again.key == self.key and np.array_equal(again.constants, self.constants)

    def _like(self, example: Any) -> Any:
        """Add an array to the arguments."""
        first = len(self._arguments)
        self._arguments += [self._recorder.graph.node(Op.ARGUMENT, detail=first + k) for k in range(np.size(example))]
        return array_of(self._arguments[first:], np.shape(example))

    def _freed(self, value: Any) -> Any:
        self._constants += np.ravel(value).tolist()
        return self._like(value).item() if type(value) in (int, float) else self._like(value)

    def derivative(self, order: int) -> Formula:
        """Return the formula of a derivative by x, shape (q, n, ..., n). Order 0 is the function."""
        with _lock, self._recorder.recording():
            if order not in self._formulas:
                self._recorder.keeps_products = False
                entries = self._entries | inlined(self._formulas[0], self._arguments)
                for _ in range(order):
                    entries = self._differentiated(entries, self._arguments[: self.size])
                self._formulas[order] = Formula.of(entries, (self.results, *(self.size,) * order))
            return self._formulas[order]

    @staticmethod
    def _differentiated(entries: dict[int, Value], variables: list[Node]) -> dict[int, Value]:
        found = gradients(entries.values(), {node: k for k, node in enumerate(variables)})
        pairs = zip(entries, found, strict=True)
        return {position * len(variables) + k: value for position, gradient in pairs for k, value in gradient.items()}

    def _layers(self) -> tuple[list[Array], Formula]:
        """Return the constant matrices, and the derivatives of what lies between them.

        Rows are the operands of each product and then the results. Columns are x and then the entries of each product.
        """
        with _lock, self._recorder.recording():
            graph, roots = self._recorder.graph, [each for each in self._entries.values() if isinstance(each, Node)]
            products = [node for node in in_order(roots, set()) if node.op == Op.MATRIX]
            rows = [*(operand for node in products for operand in node.operands), *self._entries.values()]
            columns = self._arguments[: self.size]
            columns += [
                graph.node(Op.ENTRY, each, detail=k) for each in products for k in range(len(each.detail.values))
            ]
            partials = Formula.of(self._differentiated(dict(enumerate(rows)), columns), (len(rows), len(columns)))
        return [node.detail.values for node in products], partials

    def differentiate(self, order: int, evaluate: Callable[[Formula], Array]) -> Array:
        """Return a derivative, given a way to evaluate formulas. A Jacobian keeps the model's products whole."""
        if order != 1:
            return evaluate(self.derivative(order))
        if "layers" not in self._formulas:
            self._formulas["layers"] = self._layers()
        matrices, formula = self._formulas["layers"]
        partials, jacobians = evaluate(formula), list[Array]()

        def by_x(rows: Array) -> Array:
            total, start = plain_if_constant(rows[:, : self.size]), self.size
            for jacobian in jacobians:
                through = plain_if_constant(rows[:, start : start + len(jacobian)])
                if through.dtype == object or through.any():
                    total = total + through @ jacobian
                start += len(jacobian)
            return total

        for matrix in matrices:
            rows, partials = partials[: matrix.shape[1]], partials[matrix.shape[1] :]
            jacobians.append(matrix @ by_x(rows))
        return as_array(by_x(partials))

    def arguments(self, x: Array, context: Context) -> list[np.float64]:
        """Lay floats out as the formulas take them."""
        return list(np.concatenate([x, *map(np.ravel, context), self.constants], dtype=float))

    def at(self, order: int, x: Array, context: Context) -> Array:
        """Evaluate a derivative on floats, shape (q, n, ..., n). Order 0 is the function."""
        arguments = self.arguments(x, context)
        with np.errstate(all="ignore"):
            return self.differentiate(order, lambda formula: formula(arguments))


def on_twins(source: Source, *, stand_ins: bool = False) -> Source:
    """Return a source whose calls leave no mark on the user's objects."""
    blocks = [
        block for space in (source.states, source.results) for block in space.blocks if hasattr(block.space, "element")
    ]
    with np.errstate(all="ignore"):
        elements = [type(block.element(np.zeros(block.size))) for block in blocks]
    function, noise = (isolated(each, stand_ins=stand_ins, shared=elements) for each in (source.function, source.noise))
    return attrs.evolve(source, function=function, noise=noise)


@functools.lru_cache(maxsize=32)
def _formulas_of(key: str) -> dict[int | str, Any]:
    """Return where all traces with this key keep their derivatives, which take longer to find than the trace."""
    return {}


def _form(value: Any) -> tuple[Any, ...]:
    """Describe what a function can tell of a parameter without its value. Numbers are all traced as floats."""
    return np.shape(value), type(value) in (int, float) or type(value), is_numeric(value)


def _formula_of(array: Array) -> Formula:
    return Formula.of({k: value for k, value in enumerate(values_of(array)) if value != 0}, array.shape)


def input_use(source: Source, trace: Trace, wanted: Array) -> Array:
    """Tell how the wanted results of each row and their noise depend on each input, shape (row, input)."""
    # A formula's arguments are the state, any noise inside the function, and then the inputs.
    inputs, wanted = range(source.size, source.size + source.inputs), np.int8(SURELY) * wanted
    use = _through(wanted, _dependence(trace.derivative(0), inputs)[1])
    if trace.noise is None:
        return use
    for formula, outputs in zip(trace.terms, _outputs_of_terms(source.layout), strict=False):
        use = np.maximum(use, _through(wanted[:, outputs], _dependence(formula, inputs)[1]))
    if source.inner_noise:
        wanted = _through(wanted, _dependence(trace.derivative(0), range(len(source.states), source.size))[1])
    entries, dependence = _dependence(trace.noise, inputs, only_computed=True)
    if trace.noise.constants.size == 1:
        wanted = wanted.max(axis=1, keepdims=True)
    # A covariance matters only if both of its components do.
    first, second = np.divmod(entries, wanted.shape[1]) if trace.noise.constants.ndim == 2 else (entries, entries)
    return np.maximum(use, _through(np.minimum(wanted[:, first], wanted[:, second]), dependence))


def _outputs_of_terms(layout: Layout) -> list[list[int]]:
    """Tell, for each entry of each term of a noise's distributions, which output it belongs to."""
    fields = [(form.output, field) for form in layout for _, field in form.fields]
    numbers = [output for output, field in fields if type(field) is tuple for _ in range(math.prod(field))]
    return [numbers, *([output] for output, field in fields if field == FUNCTION)]


def _through(first: Array, second: Array) -> Array:
    """Chain two tables of dependence. A chain is as sure as its weakest link, and the surest chain counts."""
    reached = ((first >= level).astype(np.float32) @ (second >= level) > 0 for level in (MAYBE, SURELY))
    return np.add(*reached, dtype=np.int8)


@functools.lru_cache(maxsize=64)
def _dependence(formula: Formula, arguments: range, *, only_computed: bool = False) -> tuple[Array, Array]:
    """Return the positions of a formula's entries, and how each depends on each of some arguments."""
    none = np.zeros(len(arguments), np.int8)
    found: list[Any] = []
    # Where Python would raise, a choice at the very end makes every result NaN. That can mark a run, but cannot alter
    # a number, so a result's own dependence is kept apart from it. The same array there means the same value.
    own: list[Any] = []
    choices: dict[tuple[int, ...], Array] = {}
    for op, detail, operands in formula.steps:
        given = [found[k] for k in operands]
        if op == Op.ARGUMENT:
            found.append(np.where(np.array(arguments) == detail, SURELY, none))
        elif op in (Op.WHERE, Op.LOGICAL_AND, Op.LOGICAL_OR):
            found.append(_either(*given))
        elif op == Op.MATRIX:
            found.append(_through(SURELY * (detail.values != 0), np.array(given)))
        else:
            found.append(given[0][detail] if op == Op.ENTRY else np.max([none, *given], axis=0))
        if op == Op.WHERE:
            a, b = (own[k] for k in operands[1:])
            choice = choices.setdefault((operands[0], id(a), id(b)), _either(given[0], a, b))
            own.append(b if a is b or _is_nan(formula, operands[1]) else choice)
        else:
            own.append(found[-1])
    entries = np.array(list(formula.outputs) if only_computed else range(formula.constants.size), int)
    table = [own[formula.outputs[k]] if k in formula.outputs else none for k in entries]
    return entries, np.reshape(table, (len(entries), len(arguments)))


def _either(*given: Array) -> Array:
    """Join the last two operands, of which only one may count, and any condition before them."""
    *condition, a, b = given
    return np.max([*condition, np.where(a == b, a, MAYBE)], axis=0)


def _is_nan(formula: Formula, step: int) -> bool:
    op, detail, _ = formula.steps[step]
    return op == Op.NUMBER and math.isnan(detail)
