"""Showing an object as a small table, in a terminal or a notebook."""

import html
from typing import NamedTuple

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
