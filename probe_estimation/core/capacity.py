"""Refusing, before any work is done, a result that this machine cannot hold."""

import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/")
GIB = 2**30
SHARE = 0.75  # The share of the machine's memory that one result may take.
SURELY_FITS = 2**26  # bytes; below this the machine is not asked, which keeps small calls quick


def physical_memory() -> float:
    """Return the bytes that this process may have: the machine's memory, or any lower limit that is set on it."""
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        known = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024.0 * kilobytes.value if known else 16e9  # Some virtual machines do not tell.
    return float(min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_ulimits(), *_cgroup_limits()))


def _ulimits() -> Iterator[float]:
    """Yield what is left under ``ulimit -v`` and ``ulimit -d``. Libraries and threads take much of these at once."""
    import resource

    status = _text(ROOT / "proc/self/status")
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit, used = resource.getrlimit(kind)[0], re.search(rf"{field}:\s*(\d+) kB", status)
        yield math.inf if limit == resource.RLIM_INFINITY else max(limit - 1024 * int(used[1] if used else 0), 0)


def _cgroup_limits() -> Iterator[float]:
    """Yield the limits of a container, a service or a cluster's job. Those of every group above it bind too."""
    for controller, group in re.findall(r"^\d+:(memory|):/(.*)$", _text(ROOT / "proc/self/cgroup"), re.MULTILINE):
        name = "memory.limit_in_bytes" if controller else "memory.max"  # versions 1 and 2
        for folder in (Path(group), *Path(group).parents):
            if (limit := _text(ROOT / "sys/fs/cgroup" / controller / folder / name).strip()).isdecimal():
                yield int(limit)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def check_memory(needed: float, what: str, cure: str) -> None:
    """Raise MemoryError if `what` needs more bytes than one result may take."""
    if needed > SURELY_FITS and needed > (allowed := SHARE * physical_memory()):
        raise MemoryError(
            f"{what} would need {needed / GIB:,.1f} GiB, and the limit on this machine is {allowed / GIB:,.1f} GiB. "
            + cure
        )
