"""Keeping the library usable in a child that is forked while other threads work.

A child has only the thread that forked. A lock that another thread held would never be released, and what it guards
would be half changed. So a fork waits until it holds every lock, and both processes then release them.
"""

import functools
import os
import sys
import threading
from typing import Any

_locks: list[Any] = []
_forking = threading.local()


def held_at_fork(lock: Any) -> Any:
    """Make every fork wait for this lock, which must last as long as the process. Return the lock."""
    _locks.append(lock)
    return lock


def _take_all() -> None:
    """Never wait for one lock while holding another, so that the order in which threads nest them does not matter."""
    _forking.held = held = []
    while busy := next((lock for lock in _locks if lock not in held and not _take(lock, blocking=False)), None):
        _release_all()
        _take(busy, blocking=True)


def _take(lock: Any, *, blocking: bool) -> bool:
    if taken := lock.acquire(blocking):
        _forking.held.append(lock)
    return taken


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
