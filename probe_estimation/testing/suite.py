"""Choosing the check for each part: for pytest, and for ``probe-estimation plugins --check``."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from probe_estimation.core.errors import unknown_name
from probe_estimation.registry.plugins import KINDS, Entry, Registry, registry
from probe_estimation.testing.estimators import check_estimator
from probe_estimation.testing.rules import check_rule
from probe_estimation.testing.spaces import check_space
from probe_estimation.testing.stages import check_back_out_stage, check_gain_stage, check_recalibration_stage
from probe_estimation.testing.systems import check_system

CHECKS: dict[str, Callable[..., None]] = {
    "rule": check_rule,
    "system": check_system,
    "gain": check_gain_stage,
    "recalibration": check_recalibration_stage,
    "back_out": check_back_out_stage,
    "space": check_space,
    "estimator": check_estimator,
}


def why_unchecked(part: Any) -> str | None:
    """Say why a class cannot be checked as it stands, or return None if it can."""
    if not inspect.isclass(part):
        return None
    needed = [
        name
        for name, option in inspect.signature(part).parameters.items()
        if option.default is option.empty and option.kind not in (option.VAR_POSITIONAL, option.VAR_KEYWORD)
    ]
    return f"it needs the options {', '.join(needed)}; give an instance to pe.testing" if needed else None


def entries_named(name: str) -> list[Entry]:
    """Find the registered parts with this name, of any kind, or all those of the package with this name."""
    entries = registry().entries
    if not (found := [entry for entry in entries if name in (entry.name, entry.source)]):
        known = [entry.name for entry in entries] + [entry.source for entry in entries]
        raise ValueError(unknown_name("part or package", name, known))
    return found


def _expand(given: Any) -> list[tuple[str, str, Any]]:
    """List the kind, the label and the class or instance of each part that an argument stands for."""
    if isinstance(given, str):
        entries = entries_named(given)
    elif any(hasattr(given, kind.hook) for kind in KINDS.values()):
        entries = Registry().add(given, getattr(given, "__name__", type(given).__name__))
    elif kinds := [name for name, kind in KINDS.items() if hasattr(given, kind.method)]:
        return [(kind, getattr(given, "__name__", type(given).__name__), given) for kind in kinds]
    else:
        raise TypeError(
            f"{given!r} is no part and no plugin. Give a registered name, a class, an instance or a module."
        )
    return [(entry.kind, entry.name, entry.cls) for entry in entries]


def parametrize(*parts: Any, compiled: bool = True) -> Any:
    """Return a pytest mark that runs a test once for each part, with its check as the argument ``check``.

    Parameters
    ----------
    *parts : str, class, instance or plugin module
        A name stands for every registered part with that name, or from the package with that name.
        A class that needs options is skipped, with that reason.
    compiled : bool, optional
        Whether the parts must compile.

    Examples
    --------
    >>> @pe.testing.parametrize("ckf", pe.rules.Unscented(alpha=1.0))
    ... def test_conforms(check):
    ...     check()
    """
    import pytest

    if not parts:
        raise TypeError("parametrize was given no parts. Give your plugin's module, or names, classes or instances.")
    cases = [
        pytest.param(
            functools.partial(CHECKS[kind], part, compiled=compiled),
            id=f"{kind}-{label}",
            marks=[pytest.mark.skip(reason=f"{label}: {reason}")] if (reason := why_unchecked(part)) else [],
        )
        for given in parts
        for kind, label, part in _expand(given)
    ]
    return pytest.mark.parametrize("check", cases)
