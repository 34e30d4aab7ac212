"""The paper's two result tables, with each published value beside ours."""

import csv
import io
from collections.abc import Callable, Mapping
from typing import NamedTuple

import attrs
import numpy as np
import xarray as xr

from probe_estimation.paper import published
from probe_estimation.paper.experiments import APPLICATIONS, CONTROLS, QUICK_NOTICE, SCORE_TITLES

TOLERANCE = 0.01
BOUND = "Cramér-Rao bound"
COLUMNS = [(system, score) for system in APPLICATIONS for score in SCORE_TITLES]


class Cell(NamedTuple):
    """Our geometric mean over the setups, and the paper's. None where there is none."""

    ours: float | None
    published: float | None

    @property
    def differs(self) -> bool:
        """Whether there is a published value, and ours is not within the tolerance of it."""
        if self.ours is None or self.published is None:
            return False
        return not abs(self.ours / self.published - 1) <= TOLERANCE


Rows = dict[str, dict[tuple[str, str], Cell]]


def geometric_mean(values: xr.DataArray) -> float:
    """Average over the setups as the paper does. No setup is left out, even an infinite one."""
    return float(np.exp(np.log(values.values).mean()))


def rows(summaries: Mapping[str, xr.Dataset]) -> Rows:
    """Reduce each system's summary of the setup sweep to a row for each method, and one for the bound if any."""
    first = next(iter(summaries.values()))
    found = {
        str(method): {
            (system, score): Cell(
                geometric_mean(summaries[system][score].sel(pipeline=method)),
                published.setup_sweep(method, system, score),
            )
            for system, score in COLUMNS
        }
        for method in first["pipeline"].values
    }
    if "bound_rmse" in first:
        found[BOUND] = {
            (system, score): Cell(
                geometric_mean(summaries[system]["bound_rmse"]) if score == "rmse_rms" else None, None
            )
            for system, score in COLUMNS
        }
    return found


@attrs.frozen
class Table:
    """Rows with their title. Every text in it is the library's own."""

    title: str
    rows: Rows
    quick: bool

    @property
    def caption(self) -> str:
        """What the cells are."""
        reading = (
            "Geometric means over simulated setups; terrain errors are in km. In brackets, the value published by "
            f"{published.CITATION}."
        )
        if any(cell.published is None for cells in self.rows.values() for cell in cells.values()):
            reading += " Rows without brackets are this library's additions."
        return f"{QUICK_NOTICE} {reading}" if self.quick else f"{reading} * marks a gap above {TOLERANCE:.0%}."

    def texts(self, number: Callable[[float], str] = "{:.3g}".format) -> list[list[str]]:
        """Word each row: the method, then ``ours (published)`` for each column."""

        def text(cell: Cell) -> str:
            ours = "" if cell.ours is None else number(cell.ours) + "*" * (cell.differs and not self.quick)
            return ours if cell.published is None else f"{ours} ({number(cell.published)})"

        return [[method, *map(text, cells.values())] for method, cells in self.rows.items()]

    def csv(self) -> str:
        """Write a line for each method and system, with all our digits."""
        file = io.StringIO()
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(
            ["size", "system", "method", *(score + end for score in SCORE_TITLES for end in ("", "_published"))]
        )
        for system in APPLICATIONS:
            for method, cells in self.rows.items():
                values = [value for score in SCORE_TITLES for value in cells[system, score]]
                writer.writerow(["quick" if self.quick else "full", system, method, *values])
        return file.getvalue()

    def markdown(self) -> str:
        """Write the table, and its caption below."""
        header = ["Method", *(f"{APPLICATIONS[system].title}: {SCORE_TITLES[score]}" for system, score in COLUMNS)]
        lines = [f"| {' | '.join(row)} |" for row in (header, ["---", *["---:"] * len(COLUMNS)], *self.texts())]
        return "\n".join([*lines, "", self.caption, ""]).replace("*", r"\*")

    def latex(self) -> str:
        """Write a float that needs the packages booktabs and graphicx."""
        span = len(SCORE_TITLES)
        systems = [rf"\multicolumn{{{span}}}{{c}}{{{each.title}}}" for each in APPLICATIONS.values()]
        underlines = [rf"\cmidrule(lr){{{first}-{first + span - 1}}}" for first in range(2, len(COLUMNS) + 2, span)]
        caption = f"{self.title}. {self.caption}".replace("%", r"\%").replace("“", "``").replace("”", "''")
        lines = [
            r"% Needs \usepackage{booktabs,graphicx}",
            r"\begin{table*}",
            rf"\caption{{{caption}}}",
            r"\smallskip",
            rf"\resizebox{{\linewidth}}{{!}}{{\begin{{tabular}}{{l{'r' * len(COLUMNS)}}}",
            r"\toprule",
            _latex_row(["", *systems]),
            " ".join(underlines),
            _latex_row(["Method", *(SCORE_TITLES[score] for _, score in COLUMNS)]),
            r"\midrule",
            *map(_latex_row, self.texts(_latex_number)),
            r"\bottomrule",
            r"\end{tabular}}",
            r"\end{table*}",
        ]
        return "\n".join(lines) + "\n"


def _latex_row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _latex_number(value: float) -> str:
    digits, _, exponent = f"{value:.3g}".partition("e")
    return rf"${digits}\times10^{{{int(exponent)}}}$" if exponent else digits


def split(found: Rows, quick: bool) -> dict[str, Table]:
    """Split the rows as the paper does: the frameworks, then F4 against each higher-order control."""
    frameworks = {method: cells for method, cells in found.items() if not method.endswith(" control")}
    pairs = [method for rule, control in CONTROLS.items() for method in (f"{control} control", f"{rule} F4")]
    return {
        "frameworks": Table("The frameworks in the setup sweep", frameworks, quick),
        "controls": Table("Probing against higher-order rules", {method: found[method] for method in pairs}, quick),
    }
