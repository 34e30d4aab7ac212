"""The properties of a space."""

import functools
from typing import Any

import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array, State, as_array
from probe_estimation.model.equation import Equation
from probe_estimation.registry import parts
from probe_estimation.spaces.space import Block, differenced_transport
from probe_estimation.testing.bench import CONTEXT, TOLERANCE, Bench, claim

# The lengths of the steps to try. Formulas that divide by an angle fail at the first two.
LENGTHS = (0.0, 1e-9, 1e-3, 0.3, 1.2)


def check_space(space: Any, *, point: Any = None, compiled: bool = True) -> None:
    """Check a space, at several points and for steps from zero to over one.

    ``minus`` must undo ``plus`` and the other way round, coordinates must describe their element, and each
    optional member must be true to what it claims. It must leave its arguments alone. Compiled, it must give the
    same numbers, and the right derivatives at a step of zero, which is where a filter takes them.

    Parameters
    ----------
    space : str, class or space
    point : array_like, shape (size,), optional
        The coordinates of any one point. By default each is 0.5.
    compiled : bool, optional
        Whether the space must compile.

    Raises
    ------
    AssertionError
        Saying which property broke, and by how much.
    """
    block = Block("block", parts.build("space", space), 0)
    with claim(block.space, "valid declarations") as declared:
        size = checks.count(block.size, "size", maximum=checks.MAX_STATES)
        if len(set(block.names)) != size or len(block.periodic) > size:
            declared.fail(f"it has size {size}, but the components {block.names} and the periodic {block.periodic}")
        if hasattr(block.space, "element") != hasattr(block.space, "coordinates"):
            declared.fail("it must have both of element and coordinates, or neither")
    start = np.full(size, 0.5) if point is None else checks.real_array(point, "point").reshape(size)
    directions = np.random.default_rng(size).standard_normal((len(LENGTHS), 2, size))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    cases = []
    for length, (away, along) in zip(LENGTHS, directions, strict=True):
        with claim(block.space, "returns a point from plus") as returns:
            case = {"x": block.plus(start, away), "e": length * along}
            returns.finite({"point": case["x"]})
        _check_inverses(block, case, f"a step of {length:g}")
        cases.append(case)
    for length, case in zip(LENGTHS, cases, strict=True):
        _check_declarations(block, case, f"a step of {length:g}")
    if getattr(block.space, "vectorized", False):
        with claim(block.space, "vectorized") as alike:
            many = _round_trip(block, *(np.array([[case[name] for case in cases]]) for name in "xe"))
            single = [_round_trip(block, **case) for case in cases]
            alike.close(many, {name: [[found[name] for found in single]] for name in many})
    if compiled:
        _check_compiled(block, cases)


def _round_trip(block: Block, x: Array, e: Array) -> State:
    y = block.plus(x, e)
    return {"point plus(x, e)": y, "step minus(plus(x, e), x)": block.minus(y, x)}


def _check_inverses(block: Block, case: State, label: str) -> None:
    space, x, e = block.space, case["x"].copy(), case["e"].copy()
    with claim(space, f"leaves its arguments alone ({label})") as harmless:
        element = block.element(x)
        before = block.coordinates(element).copy()
        moved = space.plus(element, e)
        coordinates = block.coordinates(moved).copy()
        step = as_array(space.minus(moved, element))
        found = {"x": block.coordinates(element), "e": e, "y": block.coordinates(moved)}
        harmless.close(found, {"x": before, "e": case["e"], "y": coordinates})
    with claim(space, f"minus undoes plus ({label})") as inverse:
        inverse.close({"step minus(plus(x, e), x)": step}, {"step minus(plus(x, e), x)": e})
    with claim(space, f"coordinates describe their element ({label})") as faithful:
        gap = space.minus(block.element(coordinates), moved)
        faithful.close({"step to element(coordinates(x))": gap}, {"step to element(coordinates(x))": 0 * e})
    with claim(space, f"plus undoes minus ({label})") as inverse:
        back = block.coordinates(space.plus(moved, as_array(space.minus(element, moved))))
        inverse.close({"point plus(y, minus(x, y))": back}, {"point plus(y, minus(x, y))": x})


def _check_declarations(block: Block, case: State, label: str) -> None:
    space, (x, e) = block.space, case.values()
    periodic = np.isin(block.names, block.periodic)
    with claim(space, f"transport is the Jacobian of minus(plus(x, e + d), plus(x, e)) ({label})") as jacobian:
        expected = differenced_transport(space, block.element(x), e)
        # Differences are no finer than the coordinates, whose last digit may be a long step, as a latitude's is.
        blur = np.abs(block.minus(x + np.spacing(x), x)).max() / np.cbrt(np.finfo(float).eps)
        jacobian.close({"matrix": block.transport(block.element(x), e)}, {"matrix": expected}, TOLERANCE + blur)
    with claim(space, "a whole turn in a periodic component changes nothing") as turns:
        for turn in 2 * np.pi * np.eye(block.size)[periodic]:
            turns.close({"step": block.minus(block.plus(x, turn), x)}, {"step": 0 * e})
    if block.flat:
        with claim(space, f"flat, so that plus adds ({label})") as flat:
            gap = block.plus(x, e) - (x + e)
            flat.close({"sum": np.where(periodic, np.sin(gap / 2), gap)}, {"sum": 0 * e})


def _check_compiled(block: Block, cases: list[State]) -> None:
    def calculation(_: Equation, case: State) -> State:
        x, e = case["x"], case["e"]
        return _round_trip(block, x, e) | {"transport": block.transport(block.element(x), e)}

    with claim(block.space, "equal on both engines") as equal:
        Bench(lambda x: x, 1).compare_engines(equal, calculation, cases)
    with claim(block.space, "differentiable at a step of zero") as smooth:
        bench = Bench(functools.partial(_step_back, block, cases[0]["x"]), block.size)
        name = "derivative of minus(plus(x, e), x) by e"
        found = bench.run(lambda equation, case: {name: equation.jacobian(case["e"], CONTEXT)}, cases[0])
        smooth.close(found, {name: np.eye(block.size)})


def _step_back(block: Block, x: Array, e: Array) -> Array:
    return block.minus(block.plus(x, e), x)
