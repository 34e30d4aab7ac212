import csv
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

from probe_estimation.cli import app
from probe_estimation.paper import experiments, figures, published, score_tables
from probe_estimation.studies.piece import Piece


def reproduce(out, *arguments):
    return CliRunner().invoke(app, ["reproduce", "--out", str(out), *arguments], catch_exceptions=False)


@pytest.fixture(scope="module")
def small():
    """One filter, two frameworks and a few runs, since compiling every method takes most of a minute."""
    with pytest.MonkeyPatch.context() as patch:
        for rule in ("EKF2", "UKF", "CKF"):
            patch.delitem(experiments.CONTROLS, rule)
        for module in (experiments, figures, score_tables):
            patch.setattr(module, "FRAMEWORKS", ("F0", "F4"))
        patch.setattr(experiments, "QUICK", experiments.Size(2, 16, 2, 16, 16))
        patch.setattr(experiments, "ROBUST_FILTER", "EKF")
        patch.setattr(experiments, "ROBUST", "EKF robust (ours)")
        patch.setattr(experiments, "REPEATS", 1)
        yield


@pytest.fixture(scope="module")
def folder(small, tmp_path_factory):
    out = tmp_path_factory.mktemp("reproduce") / "new"
    result = reproduce(out, "--quick", "--workers", "1")
    assert "Quick version" in result.stdout
    assert result.stderr == ""
    return out


def test_the_table_holds_the_saved_runs_beside_the_published_values(folder):
    with (folder / "tables" / "frameworks.csv").open(encoding="utf-8") as file:
        rows = {(row["system"], row["method"]): row for row in csv.DictReader(file)}
    errors = xr.load_dataset(folder / "results" / "terrain_setups.nc").rmse.sel(pipeline="EKF F4").values
    assert float(rows["terrain", "EKF F4"]["rmse_median"]) == pytest.approx(np.median(errors, axis=1).prod() ** 0.5)
    assert rows["terrain", "EKF F4"]["rmse_rms_published"] == "0.0828"
    assert rows["battery", "EKF robust (ours)"]["rmse_rms_published"] == ""
    assert float(rows["battery", score_tables.BOUND]["rmse_rms"]) > 0


def test_quick_is_labelled_everywhere(folder):
    texts, results = list(folder.glob("tables/*")), list(folder.glob("results/*"))
    assert (len(texts), len(results)) == (6, 9)
    assert all("quick" in path.read_text(encoding="utf-8").lower() for path in [*texts, folder / "index.html"])
    assert all(xr.load_dataset(path).attrs["size"] == "quick" for path in results)


def test_the_page_needs_no_other_file_and_credits_prior_work(folder):
    page = (folder / "index.html").read_text(encoding="utf-8")
    assert all(link.startswith("data:") for link in re.findall('(?:src|<link .*?href)="(.*?)"', page))
    assert (page.count("<img"), page.count("<table")) == (6, 2)
    assert "a sum of Gaussians is prior work" in page


def test_the_page_opens_with_its_conclusion_and_a_figure(folder):
    page = (folder / "index.html").read_text(encoding="utf-8")
    assert page.index("times the conventional filter") < page.index("<img") < page.index("<table")
    assert page.count('class="best"') >= 2 * len(score_tables.COLUMNS)


def published_rows():
    methods = experiments.pipelines("terrain", controls=True)
    values = {
        method: {column: published.setup_sweep(method, *column) for column in score_tables.COLUMNS}
        for method in methods
    }
    return {
        method: {key: score_tables.Score(value, value) for key, value in row.items()} for method, row in values.items()
    }


def test_the_conclusion_follows_from_the_table(small):
    # The published EKF rows for the terrain have 0.246 and 84.2 for F0, and 0.0828 and 7.04 for F4.
    assert score_tables.conclusion(published_rows())[1] == (
        "Terrain: F4's RMS error is 0.34 times the conventional filter's, depending on the rule. "
        "Its ANEES is 7, where the conventional filter's is 84."
    )


def test_the_best_are_the_least_errors_and_the_anees_nearest_to_one():
    values = {"a": 0.2, "b": 0.20004, "c": 3.0, "d": np.nan, "e": 9.0, "f": np.inf}
    rows = {
        method: dict.fromkeys(score_tables.COLUMNS, score_tables.Score(value, None)) for method, value in values.items()
    }
    best = score_tables.ScoreTable("T", rows, quick=False, groups=["abcd", "e", "f"]).best()
    assert {method for method, column in best if column == ("terrain", "rmse_rms")} == {"a", "b", "e"}
    assert {method for method, column in best if column == ("terrain", "anees")} == {"c", "e"}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_tables_compile(folder, tmp_path):
    body = "".join(path.read_text(encoding="utf-8") for path in folder.glob("tables/*.tex"))
    document = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}" + body + r"\end{document}"
    (tmp_path / "tables.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "tables.tex"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace", timeout=120)
    assert ended.returncode == 0, ended.stdout
    assert (tmp_path / "tables.pdf").exists()


def test_a_second_run_computes_only_what_is_missing(folder, monkeypatch):
    before = (folder / "tables" / "controls.csv").read_bytes()
    next(folder.glob("stores/terrain_setups/setup00001*")).unlink()
    timings, computed, compute = xr.load_dataset(folder / "results" / "runtime.nc"), [], Piece.compute
    monkeypatch.setattr(experiments, "runtimes", lambda *_: timings)
    monkeypatch.setattr(Piece, "compute", lambda piece: computed.append(piece.setup) or compute(piece))
    reproduce(folder, "--quick", "--no-robust")
    assert computed == [1]
    assert (folder / "tables" / "controls.csv").read_bytes() == before
    assert "robust" not in (folder / "tables" / "frameworks.md").read_text(encoding="utf-8")


def test_a_full_run_does_not_overwrite_a_quick_one(folder):
    with pytest.raises(ValueError, match="another study"):
        reproduce(folder)
    assert xr.load_dataset(folder / "results" / "battery_noise.nc").attrs["size"] == "quick"


def test_someone_elses_folder_is_refused(tmp_path):
    (tmp_path / "index.html").write_text("mine")
    for out, message in ((tmp_path, "holds other files"), (tmp_path / "index.html", "not a folder")):
        with pytest.raises(ValueError, match=message):
            reproduce(out, "--quick")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_scheduler_without_dask_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ValueError, match="pip install"):
        reproduce(tmp_path, "--scheduler", "unused")


def test_a_scheduler_without_workers_is_refused_rather_than_waited_for(tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, pytest.raises(ValueError, match="has no workers"):
        reproduce(tmp_path, "--scheduler", cluster.scheduler_address)


def test_only_a_gap_above_one_percent_is_marked():
    cells = [(1.009, 1.0), (1.02, 1.0), (np.inf, 4.22e8), (np.nan, 1.0), (2.0, None), (None, None)]
    table = score_tables.ScoreTable(
        "T", {"M": {key: score_tables.Score(*cell) for key, cell in enumerate(cells)}}, quick=False
    )
    assert table.texts() == [["M", "1.01 (1)", "1.02* (1)", "inf* (4.22e+08)", "nan* (1)", "2", ""]]
    assert r"($4.22\times10^{8}$)" in table.latex()
    assert r"1\%" in table.latex()
