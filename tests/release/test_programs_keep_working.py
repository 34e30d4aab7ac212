"""The first promise: a program written against a release keeps working, and gives the release's numbers."""

import copy
import json
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from release import later_programs, programs
from release.programs import plain
from release.surface import breaks, surface

HERE = Path(__file__).parent
SURFACES, RECORDS = (
    {release: json.loads((HERE / release / name).read_text()) for release in ("0.1.0", "f0047fc")}
    for name in ("surface.json", "numbers.json")
)
SURFACE, NUMBERS = SURFACES["0.1.0"], RECORDS["0.1.0"] | RECORDS["f0047fc"]
PROGRAMS = programs.PROGRAMS | later_programs.PROGRAMS
ROUNDING = 1e-8
# A fit ends wherever its optimiser stops, and its standard errors come from finite differences.
TOLERANCES = {"fitting": 1e-2}


@pytest.mark.parametrize("release", SURFACES)
def test_no_name_argument_or_flag_has_changed(release):
    assert breaks(SURFACES[release], surface()) == []


@pytest.mark.parametrize(
    ("name", "change", "fault"),
    [
        ("Pipeline.run", lambda parameters: parameters.pop(), "workers is gone"),
        ("Pipeline.run", lambda parameters: parameters.insert(1, parameters.pop(2)), "no longer at position"),
        ("Pipeline.run", lambda parameters: parameters[-1].update(required=True), "now required"),
        ("Pipeline", lambda parameters: parameters[0].update(default="ukf"), "default of rule changed"),
        ("load", lambda parameters: parameters.append(parameters[0] | {"name": "mode"}), "mode is new and required"),
        ("probe-estimation reproduce", lambda parameters: parameters.pop(3), "--no-robust is gone"),
    ],
)
def test_a_change_would_be_noticed(name, change, fault):
    changed = copy.deepcopy(SURFACE)
    change(changed[name])
    assert fault in " ".join(breaks(SURFACE, changed))


@pytest.mark.parametrize("name", NUMBERS)
def test_a_program_gives_the_numbers_that_it_gave(name, tmp_path, monkeypatch):
    if name.startswith("c_caller") and not shutil.which("gcc"):
        pytest.skip("needs gcc")
    monkeypatch.chdir(shutil.copytree(HERE / "user", tmp_path / "user"))
    numbers = PROGRAMS[name]()
    plt.close("all")
    assert NUMBERS[name].keys() - numbers.keys() == set()
    for key, released in NUMBERS[name].items():
        if np.asarray(released).dtype.kind == "f":
            assert np.shape(numbers[key]) == np.shape(released), key
            tolerance = TOLERANCES.get(name, ROUNDING)
            np.testing.assert_allclose(numbers[key], released, rtol=tolerance, atol=1e-12, err_msg=key)
        else:
            assert plain(numbers[key]) == released, key
