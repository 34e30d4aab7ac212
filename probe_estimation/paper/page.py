"""One HTML page that holds every table and figure, and needs no other file."""

import base64
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path

from probe_estimation.config.registry import library_version
from probe_estimation.paper import published
from probe_estimation.paper.experiments import APPLICATIONS, QUICK_NOTICE, SCORE_TITLES, Size
from probe_estimation.paper.tables import COLUMNS, Table

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 76rem; margin: 2rem auto;
       padding: 0 1rem }
p { max-width: 52rem } h2 { margin-top: 2.5rem } img { max-width: 100% }
.notice { background: #fff3cd; border-left: 4px solid #e69f00; padding: .6rem 1rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: 12.5px; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .2rem .4rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
th:first-child { text-align: left } th[colspan] { text-align: center; border-bottom: 1px solid #888 }
td span { color: #666 } .ours { background: #e3f5ef }
"""
METHODS = (
    "F4 is the paper's probe filter. F0 (conventional), F1 (recalibrated at one center) and IPLF (iterated) are its "
    "baselines. F2 leaves out the update probe, and F3 the recalibration probe. A control spends the extra work on a "
    "higher-order rule at one center. All data are simulated, with the paper's random numbers."
)
ADDITIONS = (
    "“robust (ours)” and the Cramér-Rao bound are this library's additions, not the paper's. The robust preset runs a "
    "small mixture of probe filters. Filtering with a sum of Gaussians is prior work."
)
FIGURES = {
    "illustration": (
        "Why probe",
        "One EKF update. The slope at the prediction sends the estimate away from the posterior, and the average over "
        "the two probes does not. The measurement function is our choice, since the paper does not give its own.",
    ),
    "rms": ("Accuracy against noise", "The root mean square, over the runs, of each run's RMSE in its last 15 steps."),
    "tails": ("Typical and bad runs", "The median (solid) and the 95th percentile (dotted) of the same errors."),
    "anees": ("Consistency against noise", "ANEES is 1 for an honest covariance. Panels stop at 1e10."),
    "runtime": (
        "Runtime",
        "Pipeline.run on one batch and one thread of this machine, relative to the conventional EKF and averaged over "
        "both systems. Compiling is left out. Checking the input and storing the results are not, and cost every "
        "method the same. The paper timed its own code on serial runs, so its ratios differ.",
    ),
}


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _table(table: Table) -> str:
    systems = "".join(f'<th colspan="{len(SCORE_TITLES)}">{each.title}</th>' for each in APPLICATIONS.values())
    scores = "".join(f"<th>{SCORE_TITLES[score]}</th>" for _, score in COLUMNS)
    lines = []
    for method, *texts in table.texts():
        cells = "".join(f"<td>{escape(text).replace('(', '<span>(').replace(')', ')</span>')}</td>" for text in texts)
        kind = "ours" * all(cell.published is None for cell in table.rows[method].values())
        lines.append(f'<tr class="{kind}"><th>{escape(method)}</th>{cells}</tr>')
    head = f"<thead><tr><th></th>{systems}</tr><tr><th>Method</th>{scores}</tr></thead>"
    body = f'<div class="scroll"><table>{head}<tbody>{"".join(lines)}</tbody></table></div>'
    return f"<h2>{escape(table.title)}</h2>{_paragraph(table.caption)}{body}"


def _figure(name: str, path: Path) -> str:
    (title, caption), data = FIGURES[name], base64.b64encode(path.read_bytes()).decode()
    return f'<h2>{title}</h2>{_paragraph(caption)}<img alt="{escape(caption)}" src="data:image/png;base64,{data}">'


def html(
    tables: Iterable[Table], images: Mapping[str, Path], size: Size, verdict: str, *, quick: bool, robust: bool
) -> str:
    """Return the page."""
    title = f"Probe sets for nonlinear Kalman filtering: {'a quick version' if quick else 'a reproduction'}"
    extent = (
        f"The experiments of {published.CITATION}, run by probe_estimation {library_version()}. The noise sweeps have "
        f"{size.levels} levels of {size.runs_per_level:,} runs, and the setup sweeps {size.setups} setups of "
        f"{size.runs_per_setup:,} runs. Timings are of {size.timed_runs:,} runs."
    )
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">',
        f"<title>{title}</title><style>{STYLE}</style></head><body><h1>{title}</h1>",
        _paragraph(QUICK_NOTICE, "notice") if quick else _paragraph(verdict),
        *map(_paragraph, (extent, METHODS, *[ADDITIONS] * robust)),
        *map(_table, tables),
        *(_figure(name, path) for name, path in images.items()),
        "</body></html>",
    ]
    return "\n".join(parts) + "\n"
