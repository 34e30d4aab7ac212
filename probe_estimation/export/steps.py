"""One traced program as C: its straight-line blocks, and the loops that call them."""

from collections.abc import Iterator, Mapping, Sequence

import casadi as ca

from probe_estimation.engines.graph import Loop, Node, Program, Region, column
from probe_estimation.engines.tracing.recorder import fresh
from probe_estimation.export.text import indented


class Step:
    """Statements that compute ``after``, the flat state, from ``before``.

    `sources` gives a C pointer for each entry of the row. Every block reads the same list of arrays:
    the state, those entries, and the state of each loop, which holds its results once it has ended.
    """

    def __init__(self, name: str, program: Program, sources: Mapping[str, str]) -> None:
        self._name = name
        self._loops = {loop: f"loop_{k}" for k, loop in enumerate(_loops_in(program.regions))}
        arrays = [("before", _flat(program.state))]
        arrays += [(sources[entry], symbols) for entry, symbols in program.row.items() if symbols]
        for loop, array in self._loops.items():
            results = [loop.results.get(k, unused) for k, unused in enumerate(fresh(len(loop.state)))]
            arrays += [(array, loop.state), (array, results)]
        self._pointers = [pointer for pointer, _ in arrays]
        self._inputs = [column(symbols) for _, symbols in arrays]
        self.functions: list[ca.Function] = []
        self.statements = [*self._run(program.regions), *self._block(_flat(program.following), "after")]
        self._size = len(arrays[0][1])

    def declarations(self, scratch: int) -> list[str]:
        """Declare what the statements use. A table read borrows one more place in ``arg`` and in ``res``."""
        longest = max([self._size, *(len(loop.state) + 1 for loop in self._loops)])
        return [
            f"double before[{self._size}], after[{longest}], w[{scratch}], *res[2];",
            *(f"double {array}[{len(loop.state) + 1}];" for loop, array in self._loops.items()),
            f"const double *arg[] = {{{', '.join(self._pointers)}, 0}};",
        ]

    def _block(self, nodes: Sequence[Node], target: str) -> list[str]:
        name = f"{self._name}_block_{len(self.functions)}"
        self.functions.append(ca.Function(name, self._inputs, [ca.densify(column(nodes))], {"cse": True}))
        return [f"res[0] = {target};", f"{name}(arg, res, w);"]

    def _run(self, regions: Sequence[Region]) -> Iterator[str]:
        """Run loops in order. The last entry of a loop's array says whether to go on."""
        for loop in regions:
            assert isinstance(loop, Loop)
            array, last = self._loops[loop], len(loop.state)
            yield from self._block([*loop.initial, loop.start], array)
            body = [*self._run(loop.body), *self._block([*loop.following, ca.logic_not(column([loop.done]))], "after")]
            going, count = f"{array}[{last}] != 0", f"{array}_pass"
            repeat = f"for (long {count} = 0; {count} < {loop.limit} && {going}; ++{count})"
            yield f"if ({going}) {{" if loop.limit == 1 else f"{repeat} {{"
            yield indented([*body, f"copy({array}, after, {last + 1});"])
            yield "}"


def _flat(entries: Mapping[str, list[Node]]) -> list[Node]:
    return [node for nodes in entries.values() for node in nodes]


def _loops_in(regions: Sequence[Region]) -> Iterator[Loop]:
    for region in regions:
        if not isinstance(region, Loop):
            raise ValueError("Cannot export, because a part of the pipeline loops over a mixture's components.")
        yield region
        yield from _loops_in(region.body)
