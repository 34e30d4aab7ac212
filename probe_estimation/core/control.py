"""Loops, branches and table reads that work on numbers and on traced symbols alike.

Python's `while` and `if` need a value to decide on, and a symbol has none. On numbers, the functions
here are those very statements. While an engine traces, they hand over to its recorder.
"""

from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

# Typed state as the flat dict of arrays that an engine stores, and back.
#
# A tree is a named tuple, a dict or a plain tuple of trees, or else a leaf: a number or an array. None is
# a tree without leaves. A leaf's name is its path, such as ``belief.mean``.

Tree = TypeVar("Tree")


def _branches(tree: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(tree, dict):
        return tree.items()
    return zip(getattr(tree, "_fields", range(len(tree))), tree, strict=True)


def leaves(tree: Any, prefix: str = "") -> dict[str, Any]:
    """Return every leaf by its path."""
    if not isinstance(tree, dict | tuple):
        return {} if tree is None else {prefix[:-1]: tree}
    return {path: leaf for key, branch in _branches(tree) for path, leaf in leaves(branch, f"{prefix}{key}.").items()}


def rebuilt(like: Tree, flat: Mapping[str, Any], prefix: str = "") -> Tree:
    """Undo `leaves`: return a tree of the same form as `like`, with the leaves in `flat`."""
    if not isinstance(like, dict | tuple):
        return like if like is None else flat[prefix[:-1]]
    parts = {key: rebuilt(branch, flat, f"{prefix}{key}.") for key, branch in _branches(like)}
    if isinstance(like, dict):
        return parts  # type: ignore[return-value]
    return getattr(like, "_make", tuple)(parts.values())  # type: ignore[return-value]


def mapped(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Apply a function to each leaf, together with the like-named leaves of other trees."""
    flats = [leaves(each) for each in (tree, *others)]
    return rebuilt(tree, {path: function(*(flat[path] for flat in flats)) for path in flats[0]})


Array = np.ndarray[Any, Any]
State = dict[str, Any]


# The compiler's `Recorder`, while it traces. Each of its methods records the function of the same name.
recorder: ContextVar[Any] = ContextVar("recorder", default=None)


def as_array(values: Any) -> Array:
    """Make an array of floats or, while tracing, of whatever symbols the values hold."""
    tracer = recorder.get()
    return np.asarray(values, dtype=float) if tracer is None else tracer.array(values)


def is_traced(values: Any) -> bool:
    """Tell symbols from numbers."""
    return (values if hasattr(values, "dtype") else np.asarray(values)).dtype.hasobject


def keeps_whole(*arrays: Any) -> Any:
    """Return the recorder, if one is tracing and any of these arrays is too large for it to unroll."""
    tracer = recorder.get()
    return tracer if tracer is not None and any(map(is_traced, arrays)) and tracer.keeps_whole(*arrays) else None


def iterate(step: Callable[[Tree], tuple[Tree, Any]], state: Tree, *, limit: int, start: Any = True) -> Tree:
    """Repeat a step until it says that it is done: a `while` loop that compiles.

    Parameters
    ----------
    step : callable
        Takes the state and returns ``(next state, done)``. Keys and shapes must stay the same.
    state : dict or named tuple of arrays and scalars
        Everything that changes from pass to pass. It may be nested.
    limit : int
        The largest number of passes.
    start : bool, optional
        Whether to make any pass at all. It may depend on traced values.

    Returns
    -------
    dict or named tuple
        The state after the last pass.
    """
    limit = min(limit, 2**62)  # No loop gets that far, and a compiled counter would wrap round.
    if (tracer := recorder.get()) is not None:

        def flat_step(flat: State) -> tuple[State, Any]:
            following, done = step(rebuilt(state, flat))
            return leaves(following), done

        return rebuilt(state, tracer.iterate(flat_step, leaves(state), limit, start))
    for _ in range(limit if start else 0):
        state, done = step(state)
        if done:
            break
    return state


def counted(step: Callable[[Any, Tree], Tree], state: Tree, count: int) -> Tree:
    """Apply a step for each index below `count`: a `for` loop that a large program keeps, and a small one unrolls."""
    if keeps_whole(*leaves(state).values()):
        return iterate(lambda now: ((now[0] + 1, step(*now)), False), (0.0, state), limit=count)[1]
    for index in range(count):
        state = step(index, state)
    return state


def when(condition: Any, step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply a step only if a condition holds. Unlike `np.where`, this skips the work otherwise."""
    if not is_traced(condition):
        return step(state) if condition else state
    return iterate(lambda current: (step(current), True), state, limit=1, start=condition)


def each(step: Callable[[Tree], Tree], items: Tree, chosen: Array) -> Tree:
    """Apply a step to the chosen items, which lie along every array's first axis. It compiles once."""
    if (tracer := recorder.get()) is not None:
        return rebuilt(items, tracer.each(lambda flat: leaves(step(rebuilt(items, flat))), leaves(items), chosen))
    results = {name: np.array(values, dtype=float) for name, values in leaves(items).items()}
    for index in np.flatnonzero(chosen):
        for name, value in leaves(step(item_of(items, index))).items():
            results[name][index] = value
    return rebuilt(items, results)


def stacked(function: Callable[[Any], Tree], items: Any) -> Tree:
    """Call a function on each item along the arrays' first axis, and stack what it returns.

    This is a list comprehension that a large program keeps as a loop, and a small one unrolls.
    """
    flat = leaves(items)
    if (tracer := keeps_whole(*flat.values())) is None:
        count = len(next(iter(flat.values())))
        return mapped(lambda *parts: as_array(parts), *(function(item_of(items, k)) for k in range(count)))
    found = []

    def flat_function(item: State) -> State:
        found.append(function(rebuilt(items, item)))
        return leaves(found[0])

    results = tracer.stacked(flat_function, flat)
    return rebuilt(found[0], results)


def across(function: Callable[[Any], Tree], items: Any) -> Tree:
    """Do as `stacked` does, with the items along every array's last axis. Compiled, neighbours share a register."""
    found = []

    def flat_function(item: State) -> State:
        found.append(function(rebuilt(items, item)))
        return leaves(found[0])

    if (tracer := keeps_whole(*leaves(items).values())) and (results := tracer.across(flat_function, leaves(items))):
        return rebuilt(found[0], results)
    in_turn = stacked(function, mapped(lambda values: np.moveaxis(values, -1, 0), items))
    return mapped(lambda values: np.moveaxis(values, 0, -1), in_turn)


def item_of(items: Tree, index: Any) -> Tree:
    """Pick one item along every array's first axis. The index may be traced, as `np.argmin` gives it."""
    if (tracer := recorder.get()) is not None:
        return mapped(lambda values: tracer.take(values, index), items)
    return mapped(lambda values: values[int(index)], items)


def replaced(items: Tree, index: Any, item: Tree) -> Tree:
    """Return the items with another in the place of one. Compiled, this copies nothing if the old are done with."""
    if (tracer := recorder.get()) is not None:
        return mapped(lambda values, new: tracer.replaced(values, index, new), items, item)

    def with_item(values: Array, new: Any) -> Array:
        values = np.array(values, dtype=float)
        values[int(index)] = new
        return values

    return mapped(with_item, items, item)


def padded(items: Tree, slots: int) -> Tree:
    """Add items of zeros, up to so many in all.

    This makes a stack to work in. However small a program is, its loops keep such a stack in memory as a whole,
    so that the program does not grow with the number of slots.
    """
    if (tracer := recorder.get()) is not None:
        return mapped(lambda values: tracer.padded(values, slots), items)
    return mapped(lambda values: np.concatenate([values, np.zeros((slots - len(values), *values.shape[1:]))]), items)
