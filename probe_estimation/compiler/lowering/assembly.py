"""Writing one LLVM function as text: its instructions, its loops and its branches."""

import contextlib
import itertools
from collections.abc import Iterator

from probe_estimation.compiler.lowering.printer import Index

STORES_BETWEEN_FENCES = 48
HASTY_BLOCK = 100  # instructions


class Assembly:
    """A function under construction. Values are LLVM names or literals, held as strings.

    A `hasty` one is cut into short blocks. Without optimising, LLVM compiles those in linear time.
    """

    def __init__(self, *, hasty: bool = False) -> None:
        self.hasty = hasty
        self.declarations: set[str] = set()
        self._lines, self._block, self._stores = ["entry:"], "entry", 0
        self._known: dict[str, str] = {}
        self._exits: list[str] = []
        self._counter = itertools.count()

    def name(self) -> str:
        """Make a name for a value."""
        return f"%v{next(self._counter)}"

    def pure(self, instruction: str) -> str:
        """Emit an instruction without side effects, unless its value is already within reach."""
        if (name := self._known.get(instruction)) is None:
            name = self._known[instruction] = self.effect(instruction)
        return name

    def effect(self, instruction: str) -> str:
        """Emit an instruction that has to stand just here, and return its value."""
        name = f"%v{(number := next(self._counter))}"
        if self.hasty and not number % HASTY_BLOCK:
            self._jump(self._label())
        self._lines.append(f"{name} = {instruction}")
        return name

    def write(self, *lines: str) -> None:
        """Emit instructions that have no value."""
        self._lines.extend(lines)

    def store(self, kind: str, value: str, pointer: str) -> None:
        """Store a value. A fence, which costs no instruction, keeps LLVM from comparing all stores with each other."""
        self.write(f"store {kind} {value}, ptr {pointer}, align 8")
        self._stores += 1
        if self._stores % STORES_BETWEEN_FENCES == 0:
            self.write('fence syncscope("singlethread") seq_cst')

    def call(self, returns: str, function: str, *arguments: tuple[str, str]) -> str:
        """Call a function without side effects. Each argument is a type and a value."""
        types = ", ".join(kind for kind, _ in arguments)
        self.declarations.add(f"declare {returns} @{function}({types}) nounwind willreturn memory(none)")
        return self.pure(f"call {returns} @{function}({', '.join(f'{kind} {value}' for kind, value in arguments)})")

    def integer(self, index: Index) -> str:
        """Compute a whole number."""
        parts = [name if multiple == 1 else self.pure(f"mul i64 {name}, {multiple}") for name, multiple in index.terms]
        total, *rest = [*parts, str(index.constant)] if index.constant or not parts else parts
        for part in rest:
            total = self.pure(f"add i64 {total}, {part}")
        return total

    @contextlib.contextmanager
    def counting(
        self, start: str, stop: str, step: int, kind: str = "", carried: list[str] | None = None
    ) -> Iterator[str]:
        """Loop over a range of whole numbers, carrying values of one type from pass to pass."""
        carried = [] if carried is None else carried
        before, head, end = self._block, self._label(), self._label()
        self._jump(head)
        index, names, first, place = self.name(), [self.name() for _ in carried], [start, *carried], len(self._lines)
        self._branch(self.effect(f"icmp slt i64 {index}, {stop}"), end)
        self._exits.append(end)
        with self._scope():
            carried[:] = names
            yield index
            later = [self.effect(f"add nsw i64 {index}, {step}"), *carried]
        self._exits.pop()
        self._lines[place:place] = [
            f"{name} = phi {kind if k else 'i64'} [{first[k]}, %{before}], [{later[k]}, %{self._block}]"
            for k, name in enumerate([index, *names])
        ]
        self.write(f"br label %{head}")
        self._begin(end)
        carried[:] = names

    @contextlib.contextmanager
    def provided(self, bit: str) -> Iterator[None]:
        """Skip some instructions, unless a bit is set."""
        self._branch(bit, end := self._label())
        with self._scope():
            yield
        self._jump(end)

    def leave_unless(self, bit: str) -> None:
        """End the innermost loop, unless a bit is set."""
        self._branch(bit, self._exits[-1])

    def fail_unless(self, bit: str) -> None:
        """Return 0 from the function, unless a bit is set."""
        self._branch(bit, "failed")

    def text(self) -> str:
        """Return the module: ``kernel``, a function of the pointer ``%table`` that returns 1 if it finished."""
        header, ending = "define i32 @kernel(ptr %table) #0 {", ["ret i32 1", "failed:", "ret i32 0", "}"]
        # Without these, LLVM splits 512-bit vectors in two on some processors, and spills them across cache lines.
        widths = '"min-legal-vector-width"="512" "prefer-vector-width"="512"'
        attributes = f'attributes #0 = {{ nounwind {widths} "frame-pointer"="all" }}'
        return "\n".join([header, *self._lines, *ending, attributes, *sorted(self.declarations)])

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        """Forget, at the end, the values that were made inside."""
        count = len(self._known)
        yield
        while len(self._known) > count:
            self._known.popitem()

    def _label(self) -> str:
        return f"b{next(self._counter)}"

    def _begin(self, label: str) -> None:
        self._block, self._stores = label, 0
        self.write(f"{label}:")

    def _jump(self, label: str) -> None:
        self.write(f"br label %{label}")
        self._begin(label)

    def _branch(self, bit: str, otherwise: str) -> None:
        self.write(f"br i1 {bit}, label %{(onward := self._label())}, label %{otherwise}")
        self._begin(onward)
