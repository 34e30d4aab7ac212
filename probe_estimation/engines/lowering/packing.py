"""Giving a single run's idle vector lanes to the rows of its matrices."""

from collections import Counter
from collections.abc import Sequence

from probe_estimation.engines.lowering.operations import Operations


class Packing:
    """Emits arithmetic on scalars and on packs of them. The result is a pack if any operand is.

    Rows fill a pack's last lanes. The other lanes hold whatever they held, and are never read.
    """

    def __init__(self, narrow: Operations) -> None:
        self._builder = narrow.builder.with_lanes(narrow.machine.width)
        self._narrow, self._wide = narrow, Operations(self._builder, narrow.machine)
        self._packs: set[str] = set()
        self._unpacked_from: dict[tuple[str, int], str] = {}  # by scalar and lane

    def apply(self, code: int, *operands: str) -> str:
        """Emit one operation."""
        if self._packs.isdisjoint(operands):
            return self._narrow.apply(code, *operands)
        packs = [each if each in self._packs else self._builder.broadcast("double", each) for each in operands]
        self._packs.add(result := self._wide.apply(code, *packs))
        return result

    def pack(self, scalars: Sequence[str]) -> str:
        """Put scalars side by side. Start from the pack that already holds the most of them in the right lanes."""
        builder = self._builder
        places = list(zip(scalars, self._lanes(len(scalars)), strict=True))
        sources = Counter(self._unpacked_from[place] for place in places if place in self._unpacked_from)
        pack = start = sources.most_common(1)[0][0] if sources else builder.number(0.0)
        for scalar, lane in places:
            if self._unpacked_from.get((scalar, lane)) != start:
                pack = builder.pure(f"insertelement {builder.real} {pack}, double {scalar}, i32 {lane}", pack, scalar)
        self._packs.add(pack)
        return pack

    def unpack(self, value: str, count: int) -> list[str]:
        """Undo `pack`. A value that is no pack is the same for every row."""
        if value not in self._packs:
            return [value] * count
        builder, lanes = self._builder, self._lanes(count)
        scalars = [builder.pure(f"extractelement {builder.real} {value}, i32 {lane}", value) for lane in lanes]
        self._unpacked_from |= dict.fromkeys(zip(scalars, lanes, strict=True), value)
        return scalars

    def _lanes(self, count: int) -> range:
        return range(self._builder.lanes - count, self._builder.lanes)
