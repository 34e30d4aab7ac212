"""The tables and the picture of docs/performance.md. The sections that they come from are printed first, to stderr."""

import contextlib
import sys
from pathlib import Path

import sizes
import versus
from harness import TABLES, figure, heading, row
from matplotlib.figure import Figure

PICTURE = Path(__file__).parents[1] / "docs/images/performance.png"
FILTERS = {"F0 EKF": ("#0072B2", "o"), "F0 UKF": ("#009E73", "s"), "F4 CKF": ("#D55E00", "^")}
PANELS = {"ring of ": "Ring: a sparse Jacobian, two outputs", "dense ": "Dense: n / 4 outputs, correlated noise"}


def summary():
    draw(large := measured(sizes.large))
    small = measured(versus.long, ("battery", "terrain"))
    batch = measured(versus.batch, ("battery", "terrain", "ring 6"))
    live, first = measured(versus.live), measured(versus.first, ("battery", "dense 40"))
    by_filter("One run", small + large)
    by_filter("A batch", batch)
    by_filter("Live", live)
    heading("The first call, in seconds", *(columns := list(first[0])[:-1]))
    for each in first:
        row(*map(each.get, columns))


def measured(section, *arguments):
    """Run a section, and return its rows as dicts."""
    with contextlib.redirect_stdout(sys.stderr):
        section(*arguments)
    columns, rows = TABLES[-1]
    return [dict(zip(columns, cells, strict=True)) for cells in rows]


def by_filter(title, rows):
    """Print a row for each model and a column for each filter."""
    cells = {(each["Model"], each["Filter"]): f"**{each['Ratio']:.1f}** ({figure(each['Ours'])} µs)" for each in rows}
    heading(title, "Model", *(filters := sorted({name for _, name in cells})))
    for model in dict.fromkeys(model for model, _ in cells):
        row(model, *(cells.get((model, name), "") for name in filters))


def draw(rows):
    picture = Figure(figsize=(8, 3.4), layout="constrained")
    for axes, (prefix, title) in zip(picture.subplots(1, 2, sharey=True), PANELS.items(), strict=True):
        for name, (color, marker) in FILTERS.items():
            ratios = [each["Ratio"] for each in rows if each["Filter"] == name and each["Model"].startswith(prefix)]
            axes.loglog(list(sizes.STEPS), ratios, color=color, marker=marker, label=name)
        axes.axhline(1, color="black", linewidth=0.8)
        axes.set_xticks(list(sizes.STEPS), map(str, sizes.STEPS))
        axes.set_yticks(ticks := [0.25, 0.5, 1, 2, 4, 8], map("{:g}".format, ticks))
        axes.set(xlabel="States, n", title=title)
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    picture.axes[0].set_ylabel("Times as fast as the fastest peer")
    picture.axes[0].legend(loc="lower left", frameon=False)
    picture.savefig(PICTURE, dpi=130)
