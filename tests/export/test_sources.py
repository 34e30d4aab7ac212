import json
import math
import re
import subprocess
from pathlib import Path

import attrs
import numpy as np
import pytest
from c_filter import gcc, needs_gcc
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import probe_estimation as pe
from probe_estimation.cli import app
from probe_estimation.export.render import distinct_words, in_comment, prefix_for

EKF, PRIOR = pe.Pipeline(rule="ekf"), pe.Gaussian([0.0], 1.0)
LEVEL = pe.Model(lambda x: x, lambda x: x, 0.0, 1.0)


def run_main(folder, text, *sources):
    (folder / "main.c").write_text(text, encoding="utf-8")
    gcc(folder / "main.c", *sources, "-o", folder / "main", "-lm")
    return subprocess.check_output([folder / "main"], text=True)


@needs_gcc
@pytest.mark.parametrize("level", ["-O0", "-O2", "-Os"])
def test_the_object_needs_only_libm_and_has_no_mutable_data(level, tmp_path):
    curve = pe.Table([0, 1, 3], [0, 1, 2])
    model = pe.Model(lambda x, u: np.sin(x) + u, lambda x: curve(x[0]) + x[1], 0.1, 1.0, inputs=["a"])
    pipeline = pe.Pipeline.preset("IPLF", "ekf", gate=0.99)
    source, _ = pe.export_c(pipeline, model, pe.Gaussian([0, 1], 1.0), tmp_path / "f")
    gcc(level, "-fno-stack-protector", "-fno-pic", "-c", source, "-o", tmp_path / "f.o")
    listed = subprocess.check_output(["nm", "-P", tmp_path / "f.o"], text=True)
    kinds = dict(line.split()[:2] for line in listed.splitlines())
    assert set(kinds.values()) <= set("TtrU")
    assert {name for name in kinds if kinds[name] == "T"} == {"f_init", "f_predict", "f_update"}
    needed = {name for name in kinds if kinds[name] == "U"}
    assert "log" in needed <= {"sin", "cos", "sincos", "sqrt", "log", "fabs", "fmin", "fmax", "floor"}


@needs_gcc
def test_two_filters_with_awkward_names_link_into_one_program(tmp_path):
    states = ["int", "a b", "a-b", "A_B_2", "θ", "*/ #error /*", "??/", "é\n\\", "1"]
    wide = pe.Model(lambda x: x, lambda x: x[4], 0.0, 1.0, states=states, outputs=["NAN"])
    first, _ = pe.export_c(EKF, wide, pe.Gaussian(np.arange(9), 1.0), tmp_path / "2 größe.v1")
    second, _ = pe.export_c(EKF, LEVEL, PRIOR, tmp_path / "other.h", name="double")
    main = """
#include <stdio.h>
#include "2 größe.v1.h"
#include "other.h"
int main(void) {
  filter_2_gro_u00df_e_v1_filter a;
  double_filter b;
  const double z[DOUBLE_OUTPUTS] = {6};
  filter_2_gro_u00df_e_v1_init(&a);
  double_init(&b);
  if (filter_2_gro_u00df_e_v1_update(&a, z, NULL) || double_update(&b, z, NULL) != DOUBLE_OK) return 1;
  printf("%g %g ", a.mean[FILTER_2_GRO_U00DF_E_V1_STATE_U03B8], a.mean[FILTER_2_GRO_U00DF_E_V1_STATE_A_B_2]);
  printf("%g", b.mean[DOUBLE_STATE_X0]);
  return 0;
}
"""
    assert run_main(tmp_path, main, first, second) == "5 3 3"


@given(st.lists(st.text() | st.text("aA_2 */?\\\n"), unique=True))
def test_any_names_are_safe_and_distinct(names):
    words = distinct_words(names)
    assert len({word.upper() for word in words}) == len(names)
    for name, word in zip(names, words, strict=True):
        assert re.fullmatch(r"[a-z]\w*", prefix_for(name) + word, re.ASCII)
        assert not re.search(r"\*/|/\*|\?\?|[^ -~]", in_comment(name))
        assert json.loads(in_comment(name)) == name


@needs_gcc
def test_the_compiler_refuses_a_stale_header_and_fast_math(tmp_path):
    source, header = pe.export_c(EKF, LEVEL, PRIOR, tmp_path / "f")
    with pytest.raises(AssertionError, match="relies on NaN"):
        gcc("-fsyntax-only", "-ffast-math", source)
    stale = header.read_text()
    pe.export_c(EKF, LEVEL.with_parameters(measurement_noise=2.0), PRIOR, tmp_path / "f")
    header.write_text(stale)
    with pytest.raises(AssertionError, match="another export"):
        gcc("-fsyntax-only", source)


@attrs.frozen
class Branching:
    def moments(self, g, mean, factor):
        return pe.rules.Unscented().moments(g, mean, factor if mean[0] > 0 else 2 * factor)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"precision": "half"}, "Unknown precision"),
        ({"pipeline": pe.Pipeline(rule=Branching())}, r"part of the pipeline cannot be traced.*mean\[0\] > 0"),
        ({"model": attrs.evolve(LEVEL, measurement=lambda x: math.gamma(2 + x[0]))}, "measurement cannot be traced"),
        ({"model": attrs.evolve(LEVEL, transition=lambda x, u: x + u)}, "number of its inputs"),
        ({"model": attrs.evolve(LEVEL, inputs=["a"]), "u": [1, 2]}, "u has shape"),
        ({"prior": pe.Gaussian([[0.0], [1.0]], 1.0)}, "one run"),
        ({"path": 'a"b'}, "another file name"),
        ({"path": "math.c"}, "another file name"),
        ({"path": "."}, "is a folder"),
        ({"path": "nowhere/f"}, "does not exist"),
    ],
)
def test_refusals_give_the_reason_and_write_nothing(changes, reason, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((ValueError, OSError), match=reason):
        pe.export_c(**{"pipeline": EKF, "model": LEVEL, "prior": PRIOR, "path": "f"} | changes)
    assert not list(tmp_path.iterdir())


def test_too_large_a_graph_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("probe_estimation.export.halves.MAX_OPERATIONS", 5)
    monkeypatch.setattr("probe_estimation.export.halves.UNROLLED_OPERATIONS", 5)
    with pytest.raises(ValueError, match="over 5 operations"):
        pe.export_c(EKF, LEVEL, PRIOR, tmp_path / "f")


def test_no_file_is_lost(tmp_path, monkeypatch):
    (tmp_path / "mine.h").write_text("int mine;")
    with pytest.raises(FileExistsError, match="not an earlier export"):
        pe.export_c(EKF, LEVEL, PRIOR, tmp_path / "mine.c")
    pe.export_c(EKF, LEVEL, PRIOR, tmp_path / "f")
    before, write = {path: path.read_text() for path in tmp_path.iterdir()}, Path.write_text

    def fail_on_the_header(path, text, **options):
        write(path, text, **options)
        if path.suffix == ".h":
            raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_text", fail_on_the_header)
    with pytest.raises(OSError, match="No space"):
        pe.export_c(pe.Pipeline(), LEVEL, PRIOR, tmp_path / "f")
    assert {path: path.read_text() for path in tmp_path.iterdir()} == before
    assert before[tmp_path / "mine.h"] == "int mine;"


def command(*arguments):
    return CliRunner().invoke(app, ["export", *map(str, arguments)], catch_exceptions=False)


def test_the_command_takes_a_system(tmp_path):
    done = command("terrain", "--out", tmp_path / "f", "--preset", "IPLF", "--rule", "ekf")
    written = {line: Path(line).read_text() for line in done.stdout.splitlines()}
    model, prior = pe.systems.Terrain().model(), pe.Gaussian([5, 5], (0.3 * 1.5) ** 2)
    paths = pe.export_c(pe.Pipeline.preset("IPLF", "ekf"), model, prior, tmp_path / "f")
    assert written == {str(path): path.read_text() for path in paths}
    with pytest.raises(ValueError, match="TOML"):
        command("cell", "--out", tmp_path / "f")


def test_a_systems_filter_starts_at_its_first_time(tmp_path):
    class Late:
        def model(self):
            return LEVEL

        def scenario(self):
            return pe.Scenario(LEVEL, [0.0], 1.0, times=[100.0, 101.0])

    class Plugin:
        @pe.hookimpl
        def probe_system_models(self):
            return {"late": Late}

    pe.register(Plugin)
    try:
        command("late", "--out", tmp_path / "f")
    finally:
        pe.unregister(Plugin)
    assert "f->time = 100.0;" in (tmp_path / "f.c").read_text()


def test_a_job_sets_the_name_and_precision_and_the_command_overrides_them(tmp_path):
    (job := tmp_path / "job.toml").write_text(
        'model = "terrain"\n[prior]\nmean = [5, 5]\nstd = 0.4\n[export]\nname = "nav"\nprecision = "single"\n'
    )
    command(job, "--out", tmp_path / "f")
    assert "int nav_predict(nav_filter *f, float dt" in (tmp_path / "f.h").read_text()
    command(job, "--out", tmp_path / "f", "--precision", "double", "--name", "map")
    assert "int map_predict(map_filter *f, double dt" in (tmp_path / "f.h").read_text()


def test_no_static_initialiser_holds_nan(tmp_path):
    """Some compilers do not take NAN for a constant."""
    model = pe.Model(lambda x: x, lambda x: np.where(x > 0, x, [np.nan, np.inf] * 4), 0.1, 1)
    source, _ = pe.export_c(EKF, model, pe.Gaussian(np.arange(1, 9), 0.01), tmp_path / "f")
    initialisers = re.findall(r"^static const [^;]*;", source.read_text(), re.MULTILINE)
    assert initialisers
    assert "NAN" in source.read_text()
    assert not any("NAN" in each or "INFINITY" in each for each in initialisers)
