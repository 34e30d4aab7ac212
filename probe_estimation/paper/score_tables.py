"""The paper's scores and its two result tables, with each published value beside ours."""

import csv
import io
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.paper import published
from probe_estimation.paper.experiments import APPLICATIONS, CONTROLS, FRAMEWORKS, QUICK_NOTICE, SCORE_TITLES
from probe_estimation.results.schema import listed
from probe_estimation.results.scores import summarize


def summary(results: xr.Dataset) -> xr.Dataset:
    """Summarise a study, and put in ``bound_rmse`` the least RMS that Gaussian errors within the bound can have.

    A study's own ``bound_rmse`` is m, the mean over the K key states of each one's least root mean square
    error. But a filter's RMS averages the states within each run first, where a large error in one state
    often meets a small one in another, so an efficient filter scores below m. For Gaussian errors with root
    mean squares s and t, the expected product of the two sizes is at least (2 / pi) s t. Hence

        RMS^2 >= m^2 (2 / pi + (1 - 2 / pi) / K),

    which is m^2 itself for one key state.
    """
    found = summarize(results)
    if "bound_rmse" not in found:
        return found
    share = 2 / np.pi + (1 - 2 / np.pi) / len(listed(results, "key_states"))
    return found.assign(bound_rmse=found["bound_rmse"] * np.sqrt(share))


TOLERANCE = 0.01
BOUND = "Cramér-Rao bound"
COLUMNS = [(system, score) for system in APPLICATIONS for score in SCORE_TITLES]


class Score(NamedTuple):
    """Our geometric mean over the setups, and the paper's. None where there is none."""

    ours: float | None
    published: float | None

    @property
    def differs(self) -> bool:
        """Whether there is a published value, and ours is not within the tolerance of it."""
        if self.ours is None or self.published is None:
            return False
        return not abs(self.ours / self.published - 1) <= TOLERANCE


ScoreRows = dict[str, dict[tuple[str, str], Score]]


def geometric_mean(values: xr.DataArray) -> float:
    """Average over the setups as the paper does. No setup is left out, even an infinite one."""
    return float(np.exp(np.log(values.values).mean()))


def rows(summaries: Mapping[str, xr.Dataset]) -> ScoreRows:
    """Reduce each system's summary of the setup sweep to a row for each method, and one for the bound if any."""
    first = next(iter(summaries.values()))
    found = {
        str(method): {
            (system, score): Score(
                geometric_mean(summaries[system][score].sel(pipeline=method)),
                published.setup_sweep(method, system, score),
            )
            for system, score in COLUMNS
        }
        for method in first["pipeline"].values
    }
    if "bound_rmse" in first:
        found[BOUND] = {
            (system, score): Score(
                geometric_mean(summaries[system]["bound_rmse"]) if score == "rmse_rms" else None, None
            )
            for system, score in COLUMNS
        }
    return found


@attrs.frozen
class ScoreTable:
    """Rows with their title, and the `groups` of methods that compete. Every text in it is the library's own."""

    title: str
    rows: ScoreRows
    quick: bool
    groups: Sequence[Sequence[str]] = ()

    def best(self) -> set[tuple[str, tuple[str, str]]]:
        """Find the method and column of each group's best cells: the least error, and the ANEES nearest to 1."""
        found = set()
        for group, column in itertools.product(self.groups, COLUMNS):
            # Cells that look the same tie. For the ANEES, twice too large is as far off as twice too small.
            logarithms = np.log([float(f"{self.rows[method][column].ours:.3g}") for method in group])
            losses = np.abs(logarithms) if column[1] == "anees" else logarithms
            least = losses[np.isfinite(losses)].min(initial=np.finfo(float).max)
            found |= {(method, column) for method, loss in zip(group, losses, strict=True) if loss == least}
        return found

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

        def text(cell: Score) -> str:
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


def split(found: ScoreRows, quick: bool) -> dict[str, ScoreTable]:
    """Split the rows as the paper does: the frameworks, then F4 against each higher-order control."""
    frameworks = {method: cells for method, cells in found.items() if not method.endswith(" control")}
    by_rule = [[f"{rule} {name}" for name in FRAMEWORKS] for rule in CONTROLS]
    pairs = [(f"{control} control", f"{rule} F4") for rule, control in CONTROLS.items()]
    controls = {method: found[method] for pair in pairs for method in pair}
    return {
        "frameworks": ScoreTable("The frameworks in the setup sweep", frameworks, quick, by_rule),
        "controls": ScoreTable("Probing against higher-order rules", controls, quick, pairs),
    }


def agreement(found: ScoreRows) -> str:
    """Say how many of the published values are matched."""
    compared = [cell for cells in found.values() for cell in cells.values() if cell.published is not None]
    agreeing = sum(not cell.differs for cell in compared)
    return f"{agreeing} of the {len(compared)} values in the paper's tables are matched to {TOLERANCE:.0%}."


def conclusion(found: ScoreRows) -> list[str]:
    """Say what F4 does to the conventional filter on each system, from the least to the most over the rules."""

    def values(name: str, system: str, score: str) -> Array:
        return np.array([found[f"{rule} {name}"][system, score].ours for rule in CONTROLS], float)

    def span(numbers: Array) -> str:
        return " to ".join(dict.fromkeys(f"{float(f'{each:.2g}'):,.15g}" for each in (numbers.min(), numbers.max())))

    def sentence(system: str) -> str:
        ratio = span(values("F4", system, "rmse_rms") / values("F0", system, "rmse_rms"))
        probed, conventional = (span(values(name, system, "anees")) for name in ("F4", "F0"))
        return (
            f"F4's RMS error is {ratio} times the conventional filter's, depending on the rule. "
            f"Its ANEES is {probed}, where the conventional filter's is {conventional}."
        )

    return [f"{application.title}: {sentence(system)}" for system, application in APPLICATIONS.items()]
