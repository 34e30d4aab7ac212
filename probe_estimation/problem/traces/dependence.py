"""Which of an equation's results read which inputs, as its graph tells."""

import functools
import math
from typing import Any

import numpy as np

from probe_estimation.compiler.graph.nodes import Op
from probe_estimation.compiler.tracing.formula import Formula
from probe_estimation.core.control import Array
from probe_estimation.data.missing_inputs import MAYBE, SURELY
from probe_estimation.model.distributed import FUNCTION, Layout
from probe_estimation.model.source import Source
from probe_estimation.problem.traces.trace import Trace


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
