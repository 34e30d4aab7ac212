"""The flash and the stack that exported filters take on a Cortex-M4. It needs Debian's gcc-arm-none-eabi and newlib."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import probe_estimation as pe

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import inertial_flight

GCC = ["arm-none-eabi-gcc", "-std=c99", "-Os", "-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]


def filters():
    """Yield each filter's name, pipeline, model and prior, and its further options."""
    charge = np.linspace(0, 1, 101)
    ocv = pe.Table(charge, 3 + charge + 0.2 * np.sqrt(charge))
    circuit = {"capacity": 3.0, "series_resistance": 0.035, "rc_resistance": 0.052, "time_constant": 144.0}
    cell = pe.systems.Cell(ocv=ocv, measurement_std=0.023, **circuit).model(), pe.Gaussian([0.7, 0], std=[0.3, 0.01])
    flight = inertial_flight.model(), pe.Gaussian(np.zeros(15), std=inertial_flight.STD)
    for preset, rule in (("F0", "ekf"), ("F4", "ckf"), ("robust", "ckf")):
        yield f"Cell, 2 states, {preset} with `{rule}`", pe.Pipeline.preset(preset, rule), *cell, {}
    for preset, rule in (("F0", "ekf"), ("F4", "ckf")):
        yield f"Inertial, 15 states, {preset} with `{rule}`", pe.Pipeline.preset(preset, rule), *flight, {"u": [1] * 6}


def output(*command, folder):
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


def deepest_stack(call_graph):
    """Add up the frames along the worst chain of calls. libm's own are not known to the compiler."""
    frames = {name: int(size) for name, size in re.findall(r'title: "([^"]+)" label: "[^"]*?(\d+) bytes', call_graph)}
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', call_graph)

    def depth(name):
        return frames.get(name, 0) + max((depth(callee) for caller, callee in calls if caller == name), default=0)

    return max(map(depth, frames))


def sizes(folder):
    """Return the bytes of source, of flash without and with libm, of stack, and of the struct."""
    (folder / "state.c").write_text('#include "f.h"\nf_filter state;\n')
    output(*GCC, "-fcallgraph-info=su", "-c", "f.c", "state.c", folder=folder)
    output(*GCC, "--specs=nano.specs", "-nostartfiles", "-e", "f_init", "f.o", "-lm", "-o", "f.elf", folder=folder)
    listed = output("arm-none-eabi-size", "f.o", "f.elf", "state.o", folder=folder).splitlines()[1:]
    alone, linked, state = ([int(size) for size in line.split()[:3]] for line in listed)
    stack = deepest_stack((folder / "f.ci").read_text())
    return (folder / "f.c").stat().st_size, sum(alone[:2]), sum(linked[:2]), stack, state[2]


def main():
    print("| Filter | Precision | Source | Flash | Flash with libm | Stack | Struct |\n" + "| --- " * 7 + "|")
    for name, pipeline, model, prior, options in filters():
        for precision in ("single", "double"):
            with tempfile.TemporaryDirectory() as folder:
                pe.export_c(pipeline, model, prior, Path(folder, "f"), precision=precision, **options)
                figures = " | ".join(f"{size / 1000:.1f}" for size in sizes(Path(folder)))
                print(f"| {name} | {precision} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
