"""Keeping a live filter true to code that changes while it runs.

A trace holds what a function read from outside its arguments as constants. If a `Snapshot` accounts for all of that,
a few comparisons at each step prove that the trace still holds. If not, the function is traced again at each step.
"""

import functools
import gc
import operator
import types
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from probe_estimation.compiler.purity import Snapshot, UnprovenError, constant_key
from probe_estimation.problem.binding import BoundEquation


def engine_for(step: Any, engine: str) -> str:
    """Choose a live filter's engine. A step without a proof is run as it is, which costs less than tracing it."""
    return "numpy" if constant_key(step) is None else engine


class Watch:
    """Tells when a prepared step no longer does what its code now says. Make it after preparing the step.

    Before each launch, ask ``watch.suspect() and watch.confirm()``. The first is quick, and never misses a change.
    """

    suspect: Callable[[], bool]

    def __init__(self, step: Any, equations: Iterable[BoundEquation], *, compiled: bool) -> None:
        self._step = step if compiled else None
        self._step_key = constant_key(self._step)
        # A function that is called in Python at each step cannot be out of date.
        self._equations = [each for each in equations if each.may_be_traced]
        self._look()

    def confirm(self) -> bool:
        """Tell whether the step must be prepared again."""
        if constant_key(self._step) != self._step_key or any(each.has_changed() for each in self._equations):
            return True
        if self._proven:
            self._look()
        return False

    def _look(self) -> None:
        try:
            conditions = Snapshot((self._step, *(each.source for each in self._equations))).conditions
        except (UnprovenError, RecursionError):
            self.suspect, self._proven = lambda: True, False
        else:
            self.suspect, self._proven = _any_broken(conditions), True


def _any_broken(conditions: Sequence[tuple[Any, ...]]) -> Callable[[], bool]:
    """Join the conditions into one function. A loop over them would cost more than a small filter's step."""
    namespace: dict[str, Any] = {"same_items": _same_items, "is_unset": _is_unset, "referents": gc.get_referents}
    names: dict[int, str] = {}
    for _, *values in conditions:
        for value in values:
            namespace[names.setdefault(id(value), f"v{len(names)}")] = value
    tests = dict.fromkeys(text.format(*(names[id(value)] for value in values)) for text, *values in conditions)
    exec(_compiled(" and ".join(tests) or "True"), namespace)
    return namespace["broken"]


@functools.lru_cache(maxsize=64)
def _compiled(test: str) -> types.CodeType:
    # A condition raises if what it names has been deleted.
    return compile(f"def broken():\n try: return not ({test})\n except Exception: return True", "<watch>", "exec")


def _same_items(container: Any, items: tuple[Any, ...]) -> bool:
    return len(container) == len(items) and all(map(operator.is_, container, items))


def _is_unset(owner: Any, name: str) -> bool:
    try:
        object.__getattribute__(owner, name)
    except (AttributeError, ValueError):
        return True
    return False
