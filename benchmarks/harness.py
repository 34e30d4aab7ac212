"""Timing, and reporting a measured ratio against its target."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []

# A virtual machine may hand idle memory back to its host, and the first call after a pause then pays to get it
# again. A second call in a row does not. With a PAUSE, in seconds, it is that first call that is timed.
CALLS_A_TURN, PAUSE = 2, 0.0

ONLY = []  # the words that a row must have, in lower case
TABLES = []  # the columns and the rows of each table that has been printed


def narrow_to_avx2():
    """Keep every library that is about to be imported from using AVX-512."""
    os.environ.update(
        PROBE_ESTIMATION_TARGET="avx2",
        XLA_FLAGS="--xla_cpu_max_isa=AVX2",
        OPENBLAS_CORETYPE="Haswell",
        NPY_DISABLE_CPU_FEATURES="X86_V4 AVX512_ICL AVX512_SPR",
    )


def pin(cores=1):
    """Keep this process, and the libraries that it is about to import, to so many cores."""
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    if CORES:
        os.sched_setaffinity(0, CORES[:cores])


def wanted(*labels):
    """Tell whether a row is to be run, by the words of its first cells."""
    return set(ONLY) <= set(" ".join(labels).lower().split())


def seconds(work, clock=time.perf_counter):
    start = clock()
    work()
    return clock() - start


def cpu_seconds(work):
    return seconds(work, time.process_time)


def best(works, budget=1.0, least=3):
    """Time each warmed-up job, taking turns so that drift in the machine hits all alike. Keep each best CPU time."""
    for work in works.values():
        work()
    if PAUSE:
        return {name: time.sleep(PAUSE) or cpu_seconds(work) for name, work in works.items()}
    times = {name: [] for name in works}
    while due := [name for name, each in times.items() if len(each) < CALLS_A_TURN * least or sum(each) < budget]:
        for name in due:
            times[name] += [cpu_seconds(works[name]) for _ in range(CALLS_A_TURN)]
    return {name: min(each) for name, each in times.items()}


def isolated(function, *arguments, cores=1):
    """Call a function of a benchmark module in a new process. Return its value, and the process's peak megabytes."""
    script = (
        f"import json, harness; harness.CORES = {CORES}; harness.pin({cores}); import {function.__module__} as module\n"
        f"value = module.{function.__name__}(*{arguments!r})\n"
        "print(json.dumps([value, harness.peak_megabytes()]))"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parent, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def peak_megabytes():
    """Read Linux's high-water mark, which unlike getrusage's does not carry over from the parent."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1000


def heading(title, *columns):
    TABLES.append((columns, []))
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{' --- |' * len(columns)}", flush=True)


def row(*cells):
    TABLES[-1][1].append(cells)
    print(f"| {' | '.join(map(figure, cells))} |", flush=True)


def figure(value):
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def at_least(value, target):
    return f"at least {target:g}: {'met' if value >= target else '**missed**'}"


def at_most(value, target):
    return f"at most {target:g}: {'met' if value <= target else '**missed**'}"
