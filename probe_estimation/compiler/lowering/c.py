"""The printer for C99. It collects plain loops over one run, and leaves their tuning to the user's compiler."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, Self

import attrs
import numpy as np

from probe_estimation.compiler.graph.nodes import Op
from probe_estimation.compiler.lowering.c_text import CStatement, function_body
from probe_estimation.compiler.lowering.printer import Address, Index
from probe_estimation.core.tables import Rows

_ROUTINES = {
    Op.PRODUCT: ("multiply", "out = a b"),
    Op.DOTS: ("multiply_transposed", "out = a b'"),
    Op.SOLUTION: ("solve_lower", "Solve a out = b for a triangular a, giving zero along every zero pivot."),
    Op.TRIANGLE: ("triangularize", "Reflect a wide factor, which lies further on, into a lower triangle at the start."),
}


def literal(value: float, precision: type) -> str:
    """Write the nearest number of this precision, exactly."""
    if not math.isfinite(value):
        cast = "" if precision is np.float32 else "(real)"  # C's NAN and INFINITY are single-precision floats.
        return f"{cast}NAN" if math.isnan(value) else f"{'-' if value < 0 else ''}{cast}INFINITY"
    largest = float(np.finfo(precision).max)
    return str(precision(min(max(value, -largest), largest))) + ("f" if precision is np.float32 else "")


@attrs.frozen(eq=False)
class Unit:
    """What the functions of one source file share.

    Attributes
    ----------
    scalars : dict
        The kind of each variable that is no array: ``real``, ``int`` or ``truth``.
    tables : dict
        The name of each constant array.
    routines : dict
        The comment and the name of each matrix routine, by the text that follows its name.
    """

    precision: type
    scalars: Mapping[str, str]
    tables: dict[Rows, str] = attrs.Factory(dict)
    routines: dict[str, tuple[str, str]] = attrs.Factory(dict)

    def lines(self, statements: list[CStatement]) -> list[str]:
        """Write a function's body."""
        return function_body(statements, self.scalars, "f" if self.precision is np.float32 else "")

    def routine(self, op: Op, sizes: tuple[int, ...], text: str) -> str:
        """Name a routine by its matrices' shapes. One that does the same as an earlier one gets that one's name."""
        verb, comment = _ROUTINES.get(op, (op, op))
        stem = "_".join([verb, *(f"{rows}x{columns}" for rows, columns in zip(sizes[::2], sizes[1::2], strict=True))])
        taken = {name for _, name in self.routines.values()}
        names = itertools.chain([stem], (f"{stem}_{k}" for k in itertools.count(2)))
        return self.routines.setdefault(text, (comment, next(name for name in names if name not in taken)))[1]

    def functions(self) -> list[str]:
        """Define the routines."""
        return [f"/* {comment} */\nstatic void {name}{text}" for text, (comment, name) in self.routines.items()]


class CPrinter:
    """See `Printer`. The code computes in the type ``real``, and its workspace is the array ``w``."""

    runs, width, unrolls, workspace = 1, 1, False, Address("w")

    def __init__(self, unit: Unit) -> None:
        self.statements: list[CStatement] = []
        self._unit, self._counter, self._loops = unit, itertools.count(), 0
        self._indices: dict[str, Index] = {}  # the values that have been converted in the open blocks

    def table(self, rows: Rows) -> Address:
        return Address(self._unit.tables.setdefault(rows, f"table_{len(self._unit.tables)}"), shared=True)

    def number(self, value: float) -> str:
        return literal(value, self._unit.precision)

    def apply(self, op: Op, *operands: str) -> str:
        if op != Op.SIGN:
            return self._define(op, *operands)
        apply, (x,), zero = self.apply, operands, self.number(0.0)
        not_negative = apply(Op.WHERE, apply(Op.LESS, zero, x), self.number(1.0), apply(Op.ADD, x, zero))
        return apply(Op.WHERE, apply(Op.LESS, x, zero), self.number(-1.0), not_negative)

    def load(self, address: Address, stride: int = 0, shift: str | None = None) -> str:
        return self._define("load", addresses=(address,))

    def store(self, address: Address, value: str, shift: str | None = None) -> None:
        self.statements.append(CStatement("store", "", (value,), (address,)))

    def index(self, value: str) -> Index:
        if value not in self._indices:
            self._indices[value] = Index.of(self._define("index", value))
        return self._indices[value]

    def real(self, index: Index) -> str:
        return self._define("real", indices=(index,))

    def extreme(self, a: Index, b: Index, *, least: bool) -> Index:
        return Index.of(self._define("least" if least else "greatest", indices=(a, b)))

    @contextlib.contextmanager
    def counting(self, start: Index, stop: Index, step: int, carried: list[str]) -> Iterator[Index]:
        carried[:] = names = [self._define("variable", value) for value in carried]
        counter = "ijklmn"[self._loops] if self._loops < 6 else f"i{self._loops}"
        self.statements.append(loop := CStatement("for", counter, indices=(start, stop, Index(step))))
        with self._inside(loop.body, self._loops + 1):
            yield Index.of(counter)
            loop.body.extend(CStatement("assign", name, (value,)) for name, value in zip(names, carried, strict=True))
        carried[:] = names

    def leave_unless(self, truth: str) -> None:
        self.statements.append(CStatement("leave", "", (truth,)))

    def provided(self, truth: str) -> contextlib.AbstractContextManager[None]:
        self.statements.append(branch := CStatement("if", "", (truth,)))
        return self._inside(branch.body, self._loops)

    @contextlib.contextmanager
    def routine(self, op: Op, sizes: tuple[int, ...], *arrays: Address) -> Iterator[tuple[Address, ...]]:
        body, names = list[CStatement](), ("out", "a", "b")[: len(arrays)]
        with self._inside(body, 0):
            yield tuple(map(Address, names))
        if lines := self._unit.lines(body):
            parameters = ", ".join(["real *out", *(f"const real *{name}" for name in names[1:])])
            text = "\n  ".join([f"({parameters}) {{", *lines]) + "\n}"
            self.statements.append(CStatement("call", self._unit.routine(op, sizes, text), addresses=arrays))

    def call(self, number: int) -> None:
        raise ValueError("Cannot export, because C cannot call a model that is written in Python.")

    def along(self, width: int) -> Self:
        return self

    def spread(self, value: str) -> str:
        return value

    def total(self, value: str) -> str:
        return value

    def last(self, value: str, count: int) -> str:
        return value

    def _define(self, op: str, *operands: str, **details: Any) -> str:
        self.statements.append(CStatement(op, name := f"${next(self._counter)}", operands, **details))
        return name

    @contextlib.contextmanager
    def _inside(self, body: list[CStatement], loops: int) -> Iterator[None]:
        outer = self.statements, self._loops, self._indices
        self.statements, self._loops, self._indices = body, loops, dict(self._indices)
        yield
        self.statements, self._loops, self._indices = outer
