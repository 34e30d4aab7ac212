"""The bare kernel against the core's peak arithmetic rate, and the public call against the bare kernel."""

import ctypes
import re
from unittest import mock

import peers
from harness import best, heading, row
from probe_estimation.engines.lowering.builder import Builder
from problems import problem

from probe_estimation.engines import compiler, scan
from probe_estimation.engines.lowering import kernel
from probe_estimation.engines.lowering.machine import MachineCode, host

CHAINS, PASSES = 12, 2_000_000


def peak_rate():
    """Measure operations a second with independent chains of fused multiply-adds, which count as two each."""
    builder = Builder(host().width)
    real, chains = builder.real, range(CHAINS)
    lines = [
        "define i32 @kernel(ptr %table) #0 {",
        "entry:",
        f"%x = load {real}, ptr %table, align 8",
        "br label %loop",
        "loop:",
    ]
    lines += ["%k = phi i64 [0, %entry], [%next, %loop]"]
    lines += [f"%a{i} = phi {real} [{builder.number(i + 1.0)}, %entry], [%b{i}, %loop]" for i in chains]
    lines += [f"%b{i} = call {real} @llvm.fmuladd.{builder.suffix}({real} %a{i}, {real} %x, {real} %x)" for i in chains]
    lines += [
        "%next = add i64 %k, 1",
        f"%more = icmp slt i64 %next, {PASSES}",
        "br i1 %more, label %loop, label %end",
        "end:",
    ]
    lines += [f"store volatile {real} %b{i}, ptr %table, align 8" for i in chains]
    lines += ["ret i32 1", "}", 'attributes #0 = { "min-legal-vector-width"="512" }']
    lines += [f"declare {real} @llvm.fmuladd.{builder.suffix}({real}, {real}, {real})"]
    code = MachineCode("\n".join(lines), host())
    time = best({"peak": lambda: code.compiled()((ctypes.c_double * 8)(*[0.5] * 8))})["peak"]
    return 2 * CHAINS * PASSES * host().width / time


def _operations(assembly):
    """Count a kernel's arithmetic. The few operations that stand outside its step loop are included."""
    return len(re.findall(r"= (?:f(?:add|sub|mul|div) |call .*sqrt)", assembly)) + 2 * len(
        re.findall(r"= call .*@llvm\.(?:fmuladd|fma)\.", assembly)
    )


def kernel_share(name, preset, rule, peak):
    job = peers.ours(problem(name), rule, *problem(name).log(8000, 60), preset)
    compiler._cache.clear()
    with (
        mock.patch.object(kernel, "MachineCode", wraps=MachineCode) as made,
        mock.patch.object(scan, "drive", wraps=scan.drive) as driven,
    ):
        job()
    bare, public = best({"bare": lambda: scan.drive(*driven.call_args.args), "public": job}).values()
    operations, steps = _operations(made.call_args.args[0]), 8000 * 60
    share = operations * steps / bare / peak
    row(
        problem(name).name,
        f"{preset} {rule}",
        operations,
        1e6 * bare / steps,
        f"{share:.0%}",
        f"{public / bare - 1:.0%}",
    )


def kernels():
    peak = peak_rate()
    columns = (
        "Model",
        "Filter",
        "Operations a step",
        "Kernel, microseconds",
        "Share of peak",
        "Public call's overhead",
    )
    heading(f"Kernels on 8,000 runs; the core's measured peak is {peak / 1e9:.1f} GFLOP/s", *columns)
    for case in [
        ("battery", "F4", "ukf"),
        ("terrain", "F4", "ukf"),
        ("battery", "F0", "ekf"),
        (6, "F0", "ukf"),
        (15, "F0", "ukf"),
    ]:
        kernel_share(*case, peak)
