"""Running every experiment of the paper into one folder."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from probe_estimation.core.errors import EstimationWarning
from probe_estimation.paper import experiments, figures, page, score_tables
from probe_estimation.results.files import replacing, save
from probe_estimation.studies.study import Study


def reproduce(out: Path, *, quick: bool = False, robust: bool = True, **options: Any) -> str:
    """Run the studies, or resume them, and write their results, tables, figures and page.

    Parameters
    ----------
    out : path
        A new or empty folder, or one that this function wrote to before.
    quick : bool, optional
        Run the small version.
    robust : bool, optional
        Add the ``robust`` preset and the Cramer-Rao bound. They have their own stores and files.
    **options
        ``workers`` and ``executor``, as in `Study.run`.

    Returns
    -------
    str
        A few lines on the outcome.
    """
    _prepare(out)
    size = experiments.QUICK if quick else experiments.FULL
    label = {"size": "quick", "comment": experiments.QUICK_NOTICE} if quick else {"size": "full"}

    def summary_of(name: str, study: Study, bound: bool) -> xr.Dataset:
        # Only the summary outlives this call, so that memory holds one study's scores at a time.
        with warnings.catch_warnings():
            # Some runs of the conventional filters diverge to huge values. That is a finding, and the tables show it.
            warnings.filterwarnings("ignore", ".*Rounding error swamps", EstimationWarning)
            results = study.run(keep="scores", store=out / "stores" / name, bound=bound, **options)
        save(results.assign_attrs(label), out / "results" / f"{name}.nc")
        return score_tables.summary(results)

    summaries = {}
    for name, study in experiments.studies(quick).items():
        summaries[name] = summary_of(name, study, bound=False)
        if robust:
            ours = summary_of(f"{name}_robust", experiments.with_robust(study), bound=True)
            both = xr.concat([summaries[name], ours.drop_vars("bound_rmse")], "pipeline", data_vars="all", join="exact")
            summaries[name] = both.assign(bound_rmse=ours["bound_rmse"])
    timings = experiments.runtimes(size.timed_runs, options.get("workers"))
    save(timings.assign_attrs(label), out / "results" / "runtime.nc")

    noise = {system: summaries[f"{system}_noise"] for system in experiments.APPLICATIONS}
    rows = score_tables.rows({system: summaries[f"{system}_setups"] for system in experiments.APPLICATIONS})
    written = score_tables.split(rows, quick)
    for name, table in written.items():
        for suffix, text in (("csv", table.csv()), ("md", table.markdown()), ("tex", table.latex())):
            _write(out / "tables" / f"{name}.{suffix}", text)
    images = _draw(out / "figures", rows, noise, timings, quick)
    _write(out / "index.html", page.html(rows, written.values(), images, size, quick=quick, robust=robust))
    verdict = experiments.QUICK_NOTICE if quick else score_tables.agreement(rows)
    return "\n".join([verdict, *score_tables.conclusion(rows), f"Open {out / 'index.html'}"])


def _prepare(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out is {out}, which is not a folder. Give a new folder, or an earlier one to resume.")
    if out.exists() and any(out.iterdir()) and not (out / "stores").is_dir():
        raise ValueError(f"--out is {out}, which holds other files. Give a new folder, or an earlier one to resume.")
    for name in ("stores", "results", "tables", "figures"):
        (out / name).mkdir(parents=True, exist_ok=True)


def _write(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def _draw(
    folder: Path, rows: score_tables.ScoreRows, noise: Mapping[str, xr.Dataset], timings: xr.Dataset, quick: bool
) -> dict[str, Path]:
    drawn = {
        "overview": figures.overview(rows),
        "illustration": figures.illustration(),
        "rms": figures.noise_sweep(noise, "rmse_rms"),
        "tails": figures.noise_sweep(noise, "rmse_median"),
        "anees": figures.noise_sweep(noise, "anees"),
        "runtime": figures.runtime(timings),
    }
    for name, figure in drawn.items():
        if quick and name != "illustration":  # The illustration is the same at any size.
            figure.supxlabel(experiments.QUICK_NOTICE, color="#a05a00", fontsize="medium")
        figures.save_figure(figure, folder / f"{name}.png")
    return {name: folder / f"{name}.png" for name in drawn}
