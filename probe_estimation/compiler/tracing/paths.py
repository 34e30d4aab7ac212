"""Tracing Python's own `if`, by running a function once for each path through it and joining the results."""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from types import TracebackType
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.compiler.graph.nodes import Op
from probe_estimation.compiler.purity import handles_errors, is_raised_by_statement
from probe_estimation.compiler.tracing.symbol import NeedsValueError, Symbol, active, refuse
from probe_estimation.core.control import Array, as_array

MAX_PATHS = 256


class Way(NamedTuple):
    """How a function is called on symbols: how many paths it may have, and whether it sees stand-ins."""

    max_paths: int
    stand_ins: bool


class _NumericalError(np.linalg.LinAlgError, OverflowError, ZeroDivisionError, IndexError, KeyError):
    """Stands for whichever error a function would raise on floats, to find out whether the model catches it."""


class _Path:
    """One run of a function. It repeats the decisions that it is given, and answers any new question with yes."""

    def __init__(self, given: list[tuple[Symbol, bool]], way: Way, others: int) -> None:
        self.decisions, self.failed = list(given), np.False_
        self._answers: dict[Any, bool] = {}
        self.way, self._others = way, others
        self.raised: NeedsValueError | None = None  # the refusal that is due if a numerical error is swallowed

    def decide(self, condition: Symbol) -> bool:
        if condition.node.op == Op.LOGICAL_NOT:  # The complement of a mask asks no new question.
            return not self.decide(Symbol(condition.node.operands[0]))
        if condition.node not in self._answers:
            if (depth := len(self._answers)) == len(self.decisions):
                self.decisions.append((condition, True))
                # This run takes the true branch, which leaves the false one as a path for a later run.
                self._others += 1
            if self._others >= self.way.max_paths:
                refuse(
                    f"it has more than {MAX_PATHS} paths through its if, while, and, or; "
                    "use np.where, np.clip or % for some of them, and loops of a fixed length"
                )
            if self.decisions[depth][0].node is not condition.node:
                refuse("it does not do the same thing each time; make it depend only on its arguments")
            self._answers[condition.node] = self.decisions[depth][1]
        return self._answers[condition.node]

    def run(self, evaluate: Callable[[], Array]) -> Array:
        tracer, token = active(), _path.set(self)
        outer, tracer.decide = tracer.decide, self.decide
        try:
            value = evaluate()
        except _NumericalError:
            return np.array(np.nan)
        except (KeyboardInterrupt, SystemExit) as error:
            # The model may never take this path, so only a real Ctrl-C must stop the program now.
            if self.decisions and (isinstance(error, SystemExit) or is_raised_by_statement(error)):
                raise NeedsValueError("one of its paths ends the program").with_traceback(error.__traceback__) from None
            raise
        finally:
            tracer.decide = outer
            _path.reset(token)
        if self.raised is not None:
            raise self.raised
        return np.where(self.failed, np.nan, value) if type(self.failed) is Symbol or self.failed else value


_path: ContextVar[_Path | None] = ContextVar("path", default=None)


def on_every_path(evaluate: Callable[[], Array], way: Way) -> Array:
    """Return what `evaluate` does, as a choice among its paths. The paths not taken can do no harm, NaN included."""
    known = 1  # paths that have been run, or are still to be

    def explore(given: list[tuple[Symbol, bool]]) -> Array:
        nonlocal known
        path = _Path(given, way, others=known - 1)
        value, decisions = path.run(evaluate), path.decisions
        known += len(decisions) - len(given)
        for depth in reversed(range(len(given), len(decisions))):
            condition = decisions[depth][0]
            value = np.where(condition, value, explore([*decisions[:depth], (condition, False)]))
        return as_array(value)

    return explore([])


def raises_if(condition: Any, name: str) -> None:
    """Record that the function `name` would raise a numerical error on floats, which makes a model's value NaN."""
    if (path := _path.get()) is not None and not offer_to_handlers(lambda: condition, name):
        path.failed = path.failed | condition


def offer_to_handlers(condition: Callable[[], Any], name: str) -> bool:
    """Tell whether the model has a handler about this call. If so, raise on one path, to see if that swallows it."""
    if (path := _path.get()) is None:
        return False
    frame: Any = sys._getframe(1)
    while not handles_errors(frame.f_code) or str(frame.f_globals.get("__name__")).startswith("probe_estimation."):
        if frame.f_code is _Path.run.__code__:
            return False
        frame = frame.f_back
    if condition():
        cause = f"it may catch an error from {name}, which compiled code cannot raise; test with if instead"
        path.raised = NeedsValueError(cause).with_traceback(TracebackType(None, frame, frame.f_lasti, frame.f_lineno))
        raise _NumericalError
    return True


def require_stand_ins() -> None:
    """Give up a model's trace unless it runs among stand-ins. Without them, NumPy makes arrays that it never sees."""
    if (path := _path.get()) is not None and not path.way.stand_ins:
        refuse("it adds two comparisons, which NumPy takes as 'or'; use |, or np.where(condition, 1.0, 0.0)")


def known_position(position: Any, length: int) -> int:
    """Return a traced index as a whole number, on a path for each value that it may have."""
    position = np.where(position < 0, position + length, position)[()]
    for k in range(length - 1):
        if position == k:
            return k
    raises_if(position != length - 1, "indexing")
    return length - 1


def known_key(key: Any, shape: tuple[int, ...]) -> Any:
    """Return an array's index with its traced masks and positions made known, on a path for each case."""
    parts, axis = list(key) if type(key) is tuple else [key], 0
    for k, part in enumerate(parts):
        if part is Ellipsis:
            refuse("it combines a traced index with ...; write the axes out with :")
        if (entries := np.asarray(part)).dtype != object or isinstance(part, slice | None):
            axis += entries.ndim if entries.dtype == bool else part is not None
        elif getattr(entries.item(0), "truth", False) or isinstance(entries.item(0), bool | np.bool_):
            parts[k] = np.reshape([bool(each) for each in entries.flat], entries.shape)
            axis += entries.ndim
        else:
            parts[k] = np.reshape([known_position(each, shape[axis]) for each in entries.flat], entries.shape)[()]
            axis += 1
    return tuple(parts)
