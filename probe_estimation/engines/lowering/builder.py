"""Writing LLVM instructions as text, each one once and as far outside the loops as it can stand."""

import contextlib
import copy
import itertools
import re
import struct
from collections.abc import Iterator

_NAME = re.compile(r"%v\d+")


class Builder:
    """A function under construction. Values are LLVM names or literals, held as strings."""

    def __init__(self, lanes: int) -> None:
        self._set_lanes(lanes)
        self.declarations: set[str] = set()
        self.numbers: dict[str, float] = {}
        self._scopes: list[list[str]] = [[]]
        self._depth: dict[str, int] = {}
        self._known: dict[str, str] = {}
        self._counter = itertools.count()

    def _set_lanes(self, lanes: int) -> None:
        self.lanes = lanes
        self.real, self.mask = self.vector_of("double"), self.vector_of("i1")
        self.suffix = "f64" if lanes == 1 else f"v{lanes}f64"

    def with_lanes(self, lanes: int) -> "Builder":
        """Return a builder of the same function, for values of another width."""
        other = copy.copy(self)
        other._set_lanes(lanes)
        return other

    def vector_of(self, element: str) -> str:
        """Return the type that holds one such element in each lane."""
        return element if self.lanes == 1 else f"<{self.lanes} x {element}>"

    def literal(self, element: str, text: object) -> str:
        """Return a constant that is the same in every lane."""
        return str(text) if self.lanes == 1 else f"splat ({element} {text})"

    def lane_numbers(self) -> str:
        """Return the whole numbers 0, 1 and so on, one in each lane."""
        return "0" if self.lanes == 1 else "<" + ", ".join(f"i64 {lane}" for lane in range(self.lanes)) + ">"

    def number(self, value: float) -> str:
        """Return a real constant."""
        text = self.literal("double", "0x" + struct.pack(">d", value).hex().upper())
        self.numbers[text] = value
        return text

    def name(self) -> str:
        """Make a name for a value that belongs to the innermost loop."""
        name = f"%v{next(self._counter)}"
        self._depth[name] = len(self._scopes) - 1
        return name

    def label(self) -> str:
        """Make a name for a basic block."""
        return f"b{next(self._counter)}"

    def pure(self, instruction: str, *operands: str) -> str:
        """Emit an instruction without side effects, in the outermost loop that defines its operands."""
        name = self._known.get(instruction)
        if name is None:
            depth = max([self._depth.get(operand, 0) for operand in operands], default=0)
            name = self._known[instruction] = f"%v{next(self._counter)}"
            self._depth[name] = depth
            self._scopes[depth].append(f"{name} = {instruction}")
        return name

    def here(self, instruction: str) -> str:
        """Emit an instruction in the innermost loop, and return its value."""
        name = self.name()
        self.write(f"{name} = {instruction}")
        return name

    def write(self, *lines: str) -> None:
        """Append lines to the innermost loop."""
        self._scopes[-1].extend(lines)

    def allocate(self, count: int) -> str:
        """Reserve so many reals on the stack."""
        return self.pure(f"alloca {self.real}, i32 {count}, align 64 ; {self.label()}")  # The label makes it unique.

    def call(self, returns: str, function: str, *arguments: tuple[str, str]) -> str:
        """Call a function without side effects. Each argument is a type and a value."""
        types = ", ".join(kind for kind, _ in arguments)
        self.declarations.add(f"declare {returns} @{function}({types}) nounwind willreturn memory(none)")
        listed = ", ".join(f"{kind} {value}" for kind, value in arguments)
        return self.pure(f"call {returns} @{function}({listed})", *(value for _, value in arguments))

    def intrinsic(self, name: str, *operands: str) -> str:
        """Call one of LLVM's functions of reals."""
        return self.call(self.real, f"llvm.{name}.{self.suffix}", *((self.real, each) for each in operands))

    def select(self, mask: str, a: str, b: str) -> str:
        """Take `a` in the lanes of the mask, and `b` in the others."""
        return a if a == b else self.pure(f"select {self.mask} {mask}, {self.real} {a}, {self.real} {b}", mask, a, b)

    def broadcast(self, element: str, scalar: str) -> str:
        """Copy a scalar into every lane."""
        if self.lanes == 1:
            return scalar
        vector = self.vector_of(element)
        first = self.pure(f"insertelement {vector} poison, {element} {scalar}, i32 0", scalar)
        return self.pure(
            f"shufflevector {vector} {first}, {vector} poison, {self.vector_of('i32')} zeroinitializer", first
        )

    def gather(self, addresses: str) -> str:
        """Load each lane from its own address, in memory that the kernel does not change."""
        if self.lanes == 1:
            return self.pure(f"load double, ptr {addresses}, align 1", addresses)
        pointers, function = self.vector_of("ptr"), f"@llvm.masked.gather.{self.suffix}.v{self.lanes}p0"
        self.declarations.add(f"declare {self.real} {function}({pointers}, i32, {self.mask}, {self.real})")
        arguments = f"{pointers} {addresses}, i32 1, {self.mask} splat (i1 true), {self.real} poison"
        return self.pure(f"call {self.real} {function}({arguments})", addresses)

    def any(self, mask: str) -> str:
        """Tell whether a mask is set in any lane."""
        if self.lanes == 1:
            return mask
        bits = self.pure(f"bitcast {self.mask} {mask} to i{self.lanes}", mask)
        return self.pure(f"icmp ne i{self.lanes} {bits}, 0", bits)

    @contextlib.contextmanager
    def scope(self) -> Iterator[list[str]]:
        """Collect the lines of a nested loop. The caller places them, once what they hoisted is out."""
        self._scopes.append([])
        yield self._scopes[-1]
        self._scopes.pop()

    @contextlib.contextmanager
    def counting(self, start: object, stop: object, stride: int = 1) -> Iterator[str]:
        """Loop over a range of integers, yielding the index."""
        before, head, body, latch, end = (self.label() for _ in range(5))
        with self.scope() as lines:
            index, following, more = self.name(), self.name(), self.name()
            yield index
        self.write(
            f"br label %{before}", f"{before}:", f"br label %{head}", f"{head}:",
            f"{index} = phi i64 [{start}, %{before}], [{following}, %{latch}]",
            f"{more} = icmp slt i64 {index}, {stop}",
            f"br i1 {more}, label %{body}, label %{end}", f"{body}:",
            *lines,
            f"br label %{latch}", f"{latch}:", f"{following} = add i64 {index}, {stride}", f"br label %{head}",
            f"{end}:",
        )  # fmt: skip

    def finish(self) -> str:
        """Return the module's text: ``kernel``, a function of the pointer ``%table`` that returns 1 if it finished."""
        header = "define i32 @kernel(ptr %table) #0 {"
        # Without these, LLVM splits 512-bit vectors in two on some processors.
        attributes = 'attributes #0 = { nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }'
        return "\n".join(
            [header, *_without_dead_code(self._scopes[0]), "ret i32 1", "}", attributes, *sorted(self.declarations)]
        )


def _without_dead_code(lines: list[str]) -> list[str]:
    """Keep the stores, the branches and what they need. Here this is cheaper than in LLVM."""
    defined = {line[: line.index(" ")]: line for line in lines if line[0] == "%"}
    pending = [line for line in lines if line[0] != "%"]
    while pending:
        for name in _NAME.findall(pending.pop()):
            if name in defined:
                pending.append(defined.pop(name))
    return [line for line in lines if line[0] != "%" or line[: line.index(" ")] not in defined]
