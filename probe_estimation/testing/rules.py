"""The properties of a moment rule."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, State, as_array
from probe_estimation.core.linalg import lower
from probe_estimation.model.equation import Chart, Equation, LocalFunction
from probe_estimation.registry import parts
from probe_estimation.testing.bench import CONTEXT, Bench, checked_dimensions, claim, curved, random_factor, singular


def check_rule(rule: Any, *, dimensions: Iterable[int] = range(1, 7), compiled: bool = True) -> None:
    """Check a moment rule, on regular, singular and zero factors.

    It must be exact on affine maps, give admissible moments of quadratics and of a smooth function,
    get the mean of polynomials right up to its ``degree``, repeat itself, leave its arguments alone,
    and give the same numbers on both engines.

    Parameters
    ----------
    rule : str, class or moment rule
    dimensions : iterable of int, optional
        The numbers of states to try.
    compiled : bool, optional
        Whether the rule must compile. Graphs too large for ``engine="auto"`` are not tried.

    Raises
    ------
    AssertionError
        Saying which property broke, and by how much.
    """
    rule, sizes = parts.build("rule", rule), checked_dimensions(dimensions)
    with claim(rule, "valid declarations"):
        degree = checks.count(getattr(rule, "degree", 1), "degree")
        if getattr(rule, "lower_order", None) is not None:
            parts.build("rule", rule.lower_order, "lower_order")
    for n in sizes:
        if hasattr(rule, "check_size"):
            with claim(rule, f"serves n = {n} (dimensions= chooses the sizes)"):
                rule.check_size(n)
        _check_pure(rule, n)
        _check_affine(rule, n)
        _check_admissible(rule, n)
        _check_degree(rule, n, degree)
    for n in sizes if compiled else ():
        with claim(rule, f"equal on both engines (n = {n})") as equal:
            _curved_bench(n).compare_engines(equal, functools.partial(_as_used, rule), list(_beliefs(n).values()))


def _beliefs(n: int) -> dict[str, State]:
    rng = np.random.default_rng(n)
    mean, factor = rng.uniform(-1, 1, n), random_factor(rng, n)
    factors = {"regular": factor, "singular": singular(factor), "zero": np.zeros((n, n))}
    return {f"n = {n}, {name} factor": {"mean": mean, "factor": each} for name, each in factors.items()}


def _directions(n: int, count: int) -> Array:
    return np.random.default_rng([n, count]).uniform(-1, 1, (count, n))


def _curved_bench(n: int) -> Bench:
    return Bench(curved(_directions(n, 2)), n)


def _chart(equation: Equation, case: State) -> Chart:
    return equation.chart(Belief(case["mean"], case["factor"]), CONTEXT)


def _as_used(rule: Any, equation: Equation, case: State) -> State:
    """Return the moments that a filter would go on with, in the paper's form."""
    factor = lower(case["factor"])
    moments = _chart(equation, case).moments(rule, case["mean"], factor)
    return {
        "mean": moments.mean,
        "cross-covariance": factor @ moments.slope.T,
        "covariance": moments.slope @ moments.slope.T + moments.residual @ moments.residual.T,
        "repair flag": moments.repaired,
    }


def _as_given(rule: Any, equation: Equation, case: State) -> State:
    """Return the moments before the library repairs them, which would hide a fault of a rule in the paper's form."""
    used = _as_used(rule, equation, case)
    answer = rule.moments(LocalFunction(_chart(equation, case), case["mean"], True), case["mean"], case["factor"])
    if not isinstance(answer, tuple):
        return used
    mean, cross, covariance = map(as_array, answer)
    return used | {"mean": mean, "cross-covariance": cross, "covariance": covariance}


def _check_pure(rule: Any, n: int) -> None:
    bench, (label, case) = _curved_bench(n), next(iter(_beliefs(n).items()))

    def arguments_after(equation: Equation, given: State) -> State:
        _chart(equation, given).moments(rule, given["mean"], given["factor"])
        return given

    with claim(rule, f"returns moments ({label})") as returns:
        first = bench.run(functools.partial(_as_used, rule), case)
        returns.finite(first)
    with claim(rule, f"leaves its arguments alone ({label})") as harmless:
        harmless.close(bench.run(arguments_after, case), case, tolerance=0)
    with claim(rule, f"repeatable ({label})") as repeatable:
        repeatable.close(bench.run(functools.partial(_as_used, rule), case), first)


def _check_affine(rule: Any, n: int) -> None:
    # One output, fewer than the states and more: a transposition cannot hide in a square shape.
    for q in sorted({1, 2, n + 1}):
        matrix, offset = _directions(n, q), np.linspace(0.5, 1.5, q)
        bench = Bench(functools.partial(_affine, matrix, offset), n)
        for label, case in _beliefs(n).items():
            cross = case["factor"] @ case["factor"].T @ matrix.T
            exact = {"mean": matrix @ case["mean"] + offset, "cross-covariance": cross, "covariance": matrix @ cross}
            with claim(rule, f"exact on affine maps ({label})") as affine:
                affine.close(bench.run(functools.partial(_as_given, rule), case), exact)


def _affine(matrix: Array, offset: Array, x: Array) -> Array:
    return matrix @ x + offset


def _check_admissible(rule: Any, n: int) -> None:
    beliefs, (a, b) = _beliefs(n), _directions(n, 2)
    mean, factor = next(iter(beliefs.values())).values()
    whiten = np.linalg.inv(factor)
    benches = {
        # A bowl about the mean has no slope, so nothing offsets a negative weight's share of the variance.
        "a bowl": Bench(lambda x: ((whiten @ (x - mean)) ** 2).sum(), n),
        "quadratics": Bench(lambda x: [(a @ x) * (b @ x), (a @ x) ** 2 + b @ x], n),
        "a smooth function": _curved_bench(n),
    }
    for name, bench in benches.items():
        for label, case in beliefs.items():
            with claim(rule, f"admissible on {name} ({label})") as admissible:
                found = bench.run(functools.partial(_as_given, rule), case)
                admissible.finite(found)
                spread, cross = case["factor"] @ case["factor"].T, found["cross-covariance"]
                admissible.semidefinite(
                    "[[P, C], [C', Var g]]", np.block([[spread, cross], [cross.T, found["covariance"]]])
                )
                if found["repair flag"] and case["factor"].any():
                    admissible.fail("the variance was indefinite and had to be repaired, as negative weights can cause")


def _check_degree(rule: Any, n: int, degree: int) -> None:
    """Try powers of a'x. They span all polynomials, so a rule that misses any misses these for almost every a."""
    directions = _directions(n, 3)
    for power in range(2, degree + 1):
        bench = Bench(functools.partial(_power, directions, power), n)
        for label, case in _beliefs(n).items():
            centers, spreads = directions @ case["mean"], np.linalg.norm(directions @ case["factor"], axis=1)
            exact = sum(
                math.comb(power, k) * math.prod(range(1, k, 2)) * spreads**k * centers ** (power - k)
                for k in range(0, power + 1, 2)
            )
            name = f"mean of a polynomial of degree {power}"
            with claim(rule, f"exact to its declared degree, {degree} ({label})") as declared:
                declared.close({name: bench.run(functools.partial(_as_used, rule), case)["mean"]}, {name: exact})


def _power(directions: Array, power: int, x: Array) -> Array:
    return (directions @ x) ** power
