"""A measurement noise in which some outputs have a distribution: reading it, and taking it apart for an engine.

An engine knows only arrays. So the distributions are taken apart into a `Layout`, which is the same at every row, and
*terms*. Term 0 is the array of all their numbers, and each later one is a function of two numbers that one of them
holds.
"""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array, as_array
from probe_estimation.model import labelled
from probe_estimation.noise.distribution import Distribution, one_number

ARGUMENT = "measurement_noise"
MAX_DISTRIBUTED = 100  # The outputs are taken in one by one, each with its own code.
FUNCTION = "function"

Distributions = Mapping[int, Distribution]  # by the output's position


class OutputForm(NamedTuple):
    """One output's kind of distribution. Each field has an array's shape, `FUNCTION`, or the value of an option."""

    output: int
    kind: type
    fields: tuple[tuple[str, Any], ...]


Layout = tuple[OutputForm, ...]


def holds_distribution(noise: Any) -> bool:
    """Tell whether a noise, in any of its forms, has a distribution in it."""
    if isinstance(noise, dict | list | tuple):
        return any(map(holds_distribution, noise.values() if isinstance(noise, dict) else noise))
    return isinstance(noise, Distribution)


def is_distributed(noise: Any, argument: str, *, inner: bool) -> bool:
    """Tell the same, and refuse a distribution where none can stand. `inner` says that the function takes the noise."""
    if not holds_distribution(noise):
        return False
    if argument != ARGUMENT:
        raise ValueError(
            f"{argument} holds a distribution, which only {ARGUMENT} can. Give a covariance, or describe a process "
            "that jumps by the modes of a SwitchingModel."
        )
    if inner:
        raise ValueError(
            f"{ARGUMENT} holds a distribution, but the measurement names v. Drop v and return the output without "
            "noise. If the noise depends on the output, say how in a pe.noise.Density."
        )
    return True


def checked(noise: Any, names: tuple[str, ...] | None) -> Any:
    """Check a constant noise against the outputs' names, if any. Return a copy that the caller cannot reach."""
    if names:
        separated(noise, names, lambda: np.full(len(names), np.nan))
    elif isinstance(noise, dict):
        labelled.covariance_in_order(noise, None, ARGUMENT)  # This raises, in the usual words.
    return _copied(noise)


def _copied(noise: Any) -> Any:
    if isinstance(noise, dict):
        return {name: _copied(part) for name, part in noise.items()}
    return [*map(_copied, noise)] if isinstance(noise, list | tuple) else copy.copy(noise)


def by_output(values: Mapping[int, Any], count: int) -> Array:
    """Lay out values of one shape along a first axis for the output, with zeros for the outputs that have none."""
    zeros = np.zeros(np.shape(next(iter(values.values()))))
    return as_array([as_array(values.get(k, zeros))[()] for k in range(count)])


def biases(distributions: Distributions, count: int) -> Array:
    """Return the mean of each output's noise."""
    return by_output({k: each.moments()[0] for k, each in distributions.items()}, count)


def separated(noise: Any, names: tuple[str, ...], outputs: Callable[[], Array]) -> tuple[Array, Distributions]:
    """Return the covariance of the whole noise, and the distributions in it. `outputs` gives y, if one asks for it."""
    found: dict[int, Distribution] = {}
    outputs = functools.cache(outputs)

    def covariance(part: Any, positions: list[int], name: str) -> Any:
        if not holds_distribution(part):
            return part
        entries: Any = part.for_outputs(len(positions), name) if isinstance(part, Distribution) else list(part)
        if len(entries) != len(positions) or any(np.ndim(each) for each in entries):
            raise ValueError(f"{name} must have one variance or distribution for each of {len(positions)} output(s).")
        for k, each in zip(positions, entries, strict=True):
            if isinstance(each, Distribution):
                found[k] = each.at(lambda k=k: outputs()[k])  # type: ignore[misc]
        return [found[k].moments()[1][()] if k in found else each for k, each in zip(positions, entries, strict=True)]

    if isinstance(noise, dict):
        blocks = labelled.named_blocks(noise, names, ARGUMENT).blocks
        parts = {
            each.name: covariance(noise[each.name], [*map(names.index, each.names)], f"{ARGUMENT}[{each.name!r}]")
            for each in blocks
        }
        whole = as_array(labelled.covariance_in_order(parts, names, ARGUMENT))
    else:
        whole = as_array(covariance(noise, list(range(len(names))), ARGUMENT))
    checks.count(len(found), "The number of outputs with a distribution", minimum=0, maximum=MAX_DISTRIBUTED)
    return whole, dict(sorted(found.items()))


def _fields(distribution: Any) -> dict[str, Any]:
    return attrs.asdict(distribution, recurse=False)


def layout_of(distributions: Distributions) -> Layout:
    """Describe all of the distributions that is not a term."""
    described = lambda value: FUNCTION if callable(value) else getattr(value, "shape", value)
    return tuple(
        OutputForm(k, type(each), tuple((name, described(value)) for name, value in _fields(each).items()))
        for k, each in distributions.items()
    )


def count_terms(layout: Layout) -> int:
    """Count the terms. Without any distribution there is none."""
    return bool(layout) + sum(field == FUNCTION for form in layout for _, field in form.fields)


def term_size(layout: Layout, term: int) -> int:
    """Count the numbers that a term gives."""
    return 1 if term else sum(math.prod(field) for form in layout for _, field in form.fields if type(field) is tuple)


def term_of(distributions: Distributions, term: int, pair: Array) -> Array:
    """Evaluate one term, as a flat array. A function is given the `pair`."""
    values = [value for each in distributions.values() for value in _fields(each).values()]
    if term:
        return as_array([one_number([*filter(callable, values)][term - 1](*pair))])
    return as_array(np.concatenate([value.reshape(-1) for value in values if hasattr(value, "shape")]))


def assembled(layout: Layout, evaluate: Callable[[int, Array], Array]) -> Distributions:
    """Put the distributions together again, given a way to do what `term_of` does."""
    numbers, terms = iter(evaluate(0, np.zeros(2))), itertools.count(1)

    def value(field: Any) -> Any:
        if type(field) is tuple:
            return as_array([*itertools.islice(numbers, math.prod(field))]).reshape(field)
        if field == FUNCTION:
            term = next(terms)
            return lambda first, second: evaluate(term, as_array([first, second]))[0]
        return field

    return {form.output: form.kind(**{name: value(field) for name, field in form.fields}) for form in layout}
