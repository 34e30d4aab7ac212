"""Running several kernels in one call, so that a thread need not win the GIL back between them."""

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

from probe_estimation.engines.lowering.assembly import Assembly
from probe_estimation.engines.lowering.machine import Machine, MachineCode, host


@functools.cache
def _caller(machine: Machine) -> MachineCode:
    """Compile a function of a table that holds a count, then each kernel's address and its own table's."""
    code = Assembly()
    with code.counting("0", code.effect("load i64, ptr %table"), 1) as k:
        slots = (code.pure(f"getelementptr [2 x ptr], ptr %table, i64 {k}, i64 {offset}") for offset in (1, 2))
        kernel, table = (code.effect(f"load ptr, ptr {slot}") for slot in slots)
        code.write(f"call i32 {kernel}(ptr {table})")
    return MachineCode(code.text(), machine)


def launch_all(launchers: Sequence[Any]) -> None:
    """Run, in order, what `Kernel.launcher` made for programs that never call back."""
    entries = [len(launchers)]
    for launch in launchers:
        entries += [ctypes.cast(launch.func, ctypes.c_void_p).value, launch.args[0].value]  # type: ignore[list-item]
    code = _caller(host())  # held, because a copy that lost the race into the cache is freed with its last reference
    code.compiled()((ctypes.c_int64 * len(entries))(*entries))
