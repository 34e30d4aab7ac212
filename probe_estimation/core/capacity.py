"""Refusing, before any work is done, a result that this machine cannot hold."""

import ctypes
import os
import sys
from pathlib import Path

GIB = 2**30
SHARE = 0.75  # The share of the machine's memory that one result may take.
SURELY_FITS = 2**26  # bytes; below this the machine is not asked, which keeps small calls quick


def physical_memory() -> float:
    """Return this machine's memory in bytes, or its container's limit if that is lower."""
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        known = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024.0 * kilobytes.value if known else 16e9  # Some virtual machines do not tell.
    memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    try:
        return min(memory, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return memory


def check_memory(needed: float, what: str, cure: str) -> None:
    """Raise MemoryError if `what` needs more bytes than one result may take."""
    if needed > SURELY_FITS and needed > (allowed := SHARE * physical_memory()):
        raise MemoryError(
            f"{what} would need {needed / GIB:,.1f} GiB, and the limit on this machine is {allowed / GIB:,.1f} GiB. "
            + cure
        )
