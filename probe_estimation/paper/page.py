"""One HTML page that holds every table and figure, and needs no other file."""

import base64
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path

from probe_estimation.paper import published
from probe_estimation.paper.experiments import APPLICATIONS, QUICK_NOTICE, SCORE_TITLES, Size
from probe_estimation.paper.score_tables import COLUMNS, ScoreRows, ScoreTable, agreement, conclusion
from probe_estimation.registry.plugins import library_version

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
.best { font-weight: 700; background: #fdebdc } .best span { font-weight: 400 }
.first > * { border-top: 2px solid #aaa } .lead { font-size: 18px }
"""
SCORES = (
    "Each run's error is its root mean square error (RMSE) in the last quarter of its steps. RMS, median and 95th "
    "percentile are of those errors, over the runs. ANEES, the average normalised estimation error squared, is the "
    "true squared error over the one that the filter claims: 1 is honest, and more is overconfident. The rules are the "
    "extended (EKF), second-order extended (EKF2), unscented (UKF) and cubature (CKF) Kalman filters."
)
BEST = "Bold marks the best of the paper's methods in each group: the least error, or the ANEES nearest to 1."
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
    "overview": (
        "Every method at a glance",
        "Geometric means over the simulated setups. Left is better in each panel.",
    ),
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


def _cell(text: str, best: bool) -> str:
    marked = escape(text).replace("(", "<span>(").replace(")", ")</span>")
    return f'<td class="best">{marked}</td>' if best else f"<td>{marked}</td>"


def _table(table: ScoreTable) -> str:
    systems = "".join(f'<th colspan="{len(SCORE_TITLES)}">{each.title}</th>' for each in APPLICATIONS.values())
    scores = "".join(f"<th>{SCORE_TITLES[score]}</th>" for _, score in COLUMNS)
    lines, best, firsts = [], table.best(), [group[0] for group in table.groups]
    for method, *texts in table.texts():
        cells = "".join(_cell(text, (method, column) in best) for column, text in zip(COLUMNS, texts, strict=True))
        ours = all(cell.published is None for cell in table.rows[method].values())
        kind = "ours" if ours else "first" * (method in firsts)
        lines.append(f'<tr class="{kind}"><th>{escape(method)}</th>{cells}</tr>')
    head = f"<thead><tr><th></th>{systems}</tr><tr><th>Method</th>{scores}</tr></thead>"
    body = f'<div class="scroll"><table>{head}<tbody>{"".join(lines)}</tbody></table></div>'
    return f"<h2>{escape(table.title)}</h2>{_paragraph(f'{table.caption} {BEST}')}{body}"


def _figure(name: str, path: Path) -> str:
    (title, caption), data = FIGURES[name], base64.b64encode(path.read_bytes()).decode()
    return f'<h2>{title}</h2>{_paragraph(caption)}<img alt="{escape(caption)}" src="data:image/png;base64,{data}">'


def html(
    rows: ScoreRows, tables: Iterable[ScoreTable], images: Mapping[str, Path], size: Size, *, quick: bool, robust: bool
) -> str:
    """Return the page: the conclusion and its figure, then what was run, the tables and the other figures."""
    title = f"Probe sets for nonlinear Kalman filtering: {'a quick version' if quick else 'a reproduction'}"
    extent = (
        f"The experiments of {published.CITATION}, run by probe_estimation {library_version()}. The noise sweeps have "
        f"{size.levels} levels of {size.runs_per_level:,} runs, and the setup sweeps {size.setups} setups of "
        f"{size.runs_per_setup:,} runs. Timings are of {size.timed_runs:,} runs."
    )
    overview, *others = (_figure(name, path) for name, path in images.items())
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">',
        f"<title>{title}</title><style>{STYLE}</style></head><body><h1>{title}</h1>",
        _paragraph(QUICK_NOTICE, "notice") if quick else _paragraph(agreement(rows), "lead"),
        *(_paragraph(sentence, "lead") for sentence in conclusion(rows)),
        _paragraph("F4 is the paper's probe filter, and an ANEES of 1 means that a filter's covariance is honest."),
        overview,
        "<h2>What was run</h2>",
        *map(_paragraph, (extent, METHODS, SCORES, *[ADDITIONS] * robust)),
        f'<p>The authors publish their own code at <a href="{published.CODE}">{published.CODE}</a>.</p>',
        *map(_table, tables),
        *others,
        "</body></html>",
    ]
    return "\n".join(parts) + "\n"
