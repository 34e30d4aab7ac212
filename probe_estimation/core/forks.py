"""Keeping the library usable in a child that is forked while other threads work.

A child has only the thread that forked. A lock that another thread held would never be released, and what it guards
would be half changed. So a fork waits until it holds every lock, and both processes then release them. It also waits
for the imports that the library makes on first use, since each holds a lock on its module.
"""

# These two take locks of their own at a fork, which a thread that we wait for may need. Handlers run from the latest
# to the earliest, so importing them now makes ours come first.
import concurrent.futures.thread  # noqa: F401
import functools
import logging  # noqa: F401
import os
import sys
import threading
import time
import traceback
from typing import Any

PATIENCE = 30.0  # seconds; a thread that takes longer may itself be waiting for the one that forks

_locks: list[Any] = []
_forking = threading.local()


def held_at_fork(lock: Any) -> Any:
    """Make every fork wait for this lock, which must last as long as the process. Return the lock."""
    _locks.append(lock)
    return lock


def _take_all() -> None:
    """Never wait while holding a lock, so that the order in which threads nest them does not matter."""
    _forking.held, deadline = [], time.monotonic() + PATIENCE
    while (left := deadline - time.monotonic()) > 0:
        busy = next((lock for lock in _locks if lock not in _forking.held and not _take(lock, 0)), None)
        if busy is None and not _is_importing():
            return
        _release_all()
        if busy is None:
            time.sleep(0.01)
        else:
            _take(busy, left)


def _take(lock: Any, timeout: float) -> bool:
    if taken := lock.acquire(timeout=timeout):
        _forking.held.append(lock)
    return taken


def _is_importing() -> bool:
    """Tell whether another thread is inside an import that the library began."""
    for thread, innermost in sys._current_frames().items():
        inside = False
        for frame, _ in traceback.walk_stack(innermost) if thread != threading.get_ident() else ():
            inside = inside or frame.f_code.co_filename == "<frozen importlib._bootstrap>"
            if inside and str(frame.f_globals.get("__name__")).partition(".")[0] == "probe_estimation":
                return True
    return False


def _release_all() -> None:
    while held := getattr(_forking, "held", None):
        held.pop().release()


def _renew_property_locks() -> None:
    """Before Python 3.12, each cached property has a lock of its own. Ours can simply be computed again."""
    modules = [module for name, module in sys.modules.copy().items() if name.startswith("probe_estimation.")]
    for owner in (each for module in modules for each in vars(module).values() if isinstance(each, type)):
        for member in vars(owner).values():
            if isinstance(member, functools.cached_property):
                vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork"):  # Windows cannot fork.
    os.register_at_fork(before=_take_all, after_in_parent=_release_all, after_in_child=_release_all)
    if sys.version_info < (3, 12):
        os.register_at_fork(after_in_child=_renew_property_locks)
