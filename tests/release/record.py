"""Record what the release gives. README.md says how to run this, and when."""

import contextlib
import json
import pickle
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from release import later_programs, programs
from release.surface import surface

import probe_estimation as pe

HERE = Path(__file__).resolve().parent
RECORD = HERE / sys.argv[1]
FIRST = RECORD.name == "0.1.0"


def write(name, entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(entries.items())]
    (RECORD / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def store_results(folder):
    """Write one of each kind of file, and return what each held while it was in memory."""
    dates = np.datetime64("2024-03-01T00:00:00.000000001") + np.arange(4).astype("m8[s]")
    mixture = pe.Pipeline.preset("robust", mixture=pe.Mixture(3))
    readings = np.array([programs.RANGES] * 2)[..., None]
    results = {
        "mixture.nc": mixture.run(programs.cart(), readings, programs.cart_prior(), times=dates, components=True),
        "study.nc": programs.cart_study().run(bound=True),
    }
    results["summary.nc"] = pe.summarize(results["study.nc"])
    if not FIRST:
        ekf, later = pe.Pipeline("ekf"), later_programs
        results["rotation.nc"] = ekf.run(later.gyro(), later.GRAVITIES, later.gyro_prior(), inputs=later.TURNS)
        results["modes.nc"] = ekf.run(later.switching(), programs.RANGES, programs.cart_prior(), times=dates)
    for name, result in results.items():
        pe.save(result, folder / name)
    programs.command(f"filter rover.toml rover.csv --out {folder / 'job.nc'}")
    results["job.nc"] = pe.load(folder / "job.nc")
    results["store"] = programs.cart_study().run(store=folder / "store", bound=True).load()
    programs.cart_study().run(store=folder / "unfinished", keep="scores")
    max((folder / "unfinished").glob("setup*")).unlink()
    with warnings.catch_warnings(action="ignore"):
        results["unfinished"] = pe.load(folder / "unfinished").load()
    return {name: programs.contents(result) for name, result in results.items()}


def store_live_filters(folder):
    """Pickle one of each kind of live filter, and return what each then gave for one more row."""
    following = {}
    for name, live in later_programs.live_filters().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(live))
        following[name] = {key: programs.plain(each) for key, each in later_programs.carry_on(name, live, 3).items()}
    return following


if __name__ == "__main__":
    if HERE.parents[1] in Path(pe.__file__).resolve().parents:
        raise SystemExit("This would record the present code. Put the release on PYTHONPATH.")
    RECORD.mkdir(exist_ok=True)
    write("surface.json", surface())
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        shutil.copytree(HERE / "user", work, dirs_exist_ok=True)
        numbers = {name: program() for name, program in (programs if FIRST else later_programs).PROGRAMS.items()}
        write("numbers.json", {name: {k: programs.plain(v) for k, v in each.items()} for name, each in numbers.items()})
        if not (RECORD / "stored").exists():
            (RECORD / "stored").mkdir()
            write("stored.json", store_results(RECORD / "stored"))
        if not FIRST and not (RECORD / "live").exists():
            (RECORD / "live").mkdir()
            write("live.json", store_live_filters(RECORD / "live"))
