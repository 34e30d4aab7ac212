"""Showing an object as a small table, in a terminal or a notebook."""

import html
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from probe_estimation.core.control import Array

MAX_ROWS = 24


class Listing(NamedTuple):
    """A title over rows of text, all of one length."""

    title: str
    rows: list[tuple[str, ...]]

    def text(self) -> str:
        """Align the columns."""
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = ("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in self.rows)
        return "\n".join([self.title, *(f"  {line}".rstrip() for line in lines)])

    def html(self) -> str:
        """Make a table."""
        cells = ("".join(f'<td style="text-align: left">{html.escape(cell)}</td>' for cell in row) for row in self.rows)
        return f"<b>{html.escape(self.title)}</b><table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"


class Listed:
    """Shows its `_listing`, as text in a terminal and as a table in a notebook."""

    __slots__ = ()

    def _listing(self) -> Listing:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._listing().text()

    def _repr_html_(self) -> str:
        return self._listing().html()


def of_estimate(title: str, names: Sequence[str], mean: Array, std: Array, units: Mapping[str, str]) -> Listing:
    """List each component's mean and standard deviation, with its unit if it has one."""
    rows: list[tuple[str, ...]] = [
        (name, f"{m:.10g}", f"{s:.4g}", units.get(name, "")) for name, m, s in zip(names, mean, std, strict=True)
    ]
    rest = [(f"and {len(rows) - MAX_ROWS} more", "", "", "")] * (len(rows) > MAX_ROWS)
    return Listing(title, [("", "mean", "std", ""), *rows[:MAX_ROWS], *rest])
