"""The printer for C99. It writes plain loops over one run, and leaves the rest to the user's compiler."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from probe_estimation.core.rows import Rows
from probe_estimation.engines.lowering.arithmetic import libm_name
from probe_estimation.engines.lowering.printer import Address, Index

_FORMS = {
    "add": "{} + {}", "subtract": "{} - {}", "multiply": "{} * {}", "divide": "{} / {}", "negative": "-{}",
    "less": "{} < {}", "less_equal": "{} <= {}", "equal": "{} == {}", "not_equal": "{} != {}",
    "logical_and": "{} != 0 && {} != 0", "logical_or": "{} != 0 || {} != 0", "logical_not": "{} == 0",
    "where": "{} != 0 ? {} : {}", "sign": "{0} < 0 ? -1 : {0} > 0 ? 1 : {0} + 0",
}  # fmt: skip
LINE = 110  # Declarations share a line up to this length.


def literal(value: float, precision: type) -> str:
    """Write the nearest number of this precision, exactly."""
    if math.isnan(value):
        return "NAN"
    if math.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    largest = float(np.finfo(precision).max)
    return str(precision(min(max(value, -largest), largest))) + ("f" if precision is np.float32 else "")


class CPrinter:
    """See `Printer`. The code computes in the type ``real``, and its workspace is the array ``w``.

    `tables` names the constant arrays that it reads. Several functions may share them.
    """

    runs, width, unrolls, workspace = 1, 1, False, Address("w")

    def __init__(self, precision: type, tables: dict[Rows, str]) -> None:
        self.lines: list[str] = []
        self._precision, self._tables = precision, tables
        self._indent, self._counter = "", itertools.count()
        self._copied: set[str] = set()  # values that were only loaded, or are constants
        self._loops = 0

    def write(self, line: str) -> None:
        """Add a statement."""
        self.lines.append(self._indent + line)

    def table(self, rows: Rows) -> Address:
        return Address(self._tables.setdefault(rows, f"table_{len(self._tables)}"), shared=True)

    def number(self, value: float) -> str:
        text = literal(value, self._precision)
        self._copied.add(text := f"({text})" if text.startswith("-") else text)
        return text

    def apply(self, op: str, *operands: str) -> str:
        if op in _FORMS:
            return self._declare(_FORMS[op].format(*operands))
        return self._declare(f"{libm_name(op)}{'f' if self._precision is np.float32 else ''}({', '.join(operands)})")

    def load(self, address: Address, stride: int = 0, shift: str | None = None) -> str:
        self._copied.add(name := self._declare(f"{address.base}[{_sum(address.place)}]"))
        return name

    def store(self, address: Address, value: str, shift: str | None = None) -> None:
        # An optimiser would turn a loop that only copies into a call to the C library, unless it writes to volatile.
        array = f"VOLATILE({address.base})" if self._loops and value in self._copied else address.base
        self.write(f"{array}[{_sum(address.place)}] = {value};")

    def index(self, value: str) -> Index:
        return Index.of(self._declare(f"(long){value}", "long"))

    def real(self, index: Index) -> str:
        return f"(real)({_sum(index)})"

    def extreme(self, a: Index, b: Index, *, least: bool) -> Index:
        first, second = _sum(a), _sum(b)
        return Index.of(self._declare(f"{first} {'<' if least else '>'} {second} ? {first} : {second}", "long"))

    @contextlib.contextmanager
    def counting(self, start: Index, stop: Index, step: int, carried: list[str]) -> Iterator[Index]:
        carried[:] = names = [self._declare(value) for value in carried]
        index = f"i{self._loops}"
        self._loops += 1
        with self._block(f"for (long {index} = {_sum(start)}; {index} < {_sum(stop)}; {index} += {step})"):
            yield Index.of(index)
            for name, value in zip(names, carried, strict=True):
                self.write(f"{name} = {value};")
        self._loops -= 1
        carried[:] = names

    def leave_unless(self, truth: str) -> None:
        self.write(f"if ({truth} == 0) break;")

    def provided(self, truth: str) -> contextlib.AbstractContextManager[None]:
        return self._block(f"if ({truth} != 0)")

    @contextlib.contextmanager
    def routine(self, op: str, sizes: tuple[int, ...], *arrays: Address) -> Iterator[tuple[Address, ...]]:
        yield arrays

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

    def _declare(self, expression: str, kind: str = "real") -> str:
        name, start = f"v{next(self._counter)}", f"{self._indent}{kind} "
        if self.lines and self.lines[-1].startswith(start) and len(self.lines[-1]) + len(expression) < LINE:
            self.lines[-1] = f"{self.lines[-1][:-1]}, {name} = {expression};"
        else:
            self.write(f"{kind} {name} = {expression};")
        return name

    @contextlib.contextmanager
    def _block(self, head: str) -> Iterator[None]:
        self.write(f"{head} {{")
        self._indent += "  "
        yield
        self._indent = self._indent[:-2]
        self.write("}")


def _sum(index: Index) -> str:
    terms = [name if multiple == 1 else f"{multiple} * {name}" for name, multiple in index.terms]
    return " + ".join([str(index.constant)] * bool(index.constant or not terms) + terms).replace("+ -", "- ")
