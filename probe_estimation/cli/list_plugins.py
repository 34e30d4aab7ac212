"""``probe-estimation plugins``: what is registered, where it came from, and whether it conforms."""

from collections import Counter
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from probe_estimation.registry.plugins import Entry

HEADINGS = ("Kind", "Name", "Class", "From")


def plugins(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help="Only these parts or packages.", show_default=False)
    ] = None,
    check: Annotated[bool, typer.Option("--check", help="Run the conformance kit; exit with 1 on a fault.")] = False,
    numpy_only: Annotated[bool, typer.Option("--numpy-only", help="Let parts that cannot compile pass.")] = False,
) -> None:
    """List the registered parts, and where each came from."""
    from probe_estimation.registry.plugins import KINDS, registry
    from probe_estimation.testing.suite import entries_named

    if numpy_only and not check:
        raise ValueError("--numpy-only changes what --check accepts. Add --check.")
    broken = {package: why for package, why in registry().failures.items() if not names or package in names}
    chosen = [entry for name in names or () if name not in broken for entry in entries_named(name)]
    entries = [entry for entry in registry().entries if not names or entry in chosen]
    entries.sort(key=lambda entry: list(KINDS).index(entry.kind))

    rows = [(entry.kind, entry.name, entry.cls.__name__, entry.origin) for entry in entries]
    widths = [max(map(len, column)) for column in zip(HEADINGS, *rows, strict=True)]

    def show(cells: tuple[str, ...], remark: str) -> None:
        typer.echo("  ".join([*map(str.ljust, cells, widths), remark]).rstrip())

    # Each line is printed as soon as it is known, because a check may take seconds.
    show(HEADINGS, "Check" if check else "")
    tally = Counter(failed=len(broken))
    for entry, row in zip(entries, rows, strict=True):
        verdict, remark = _judge(entry, check=check, compiled=not numpy_only)
        tally[verdict] += 1
        show(row, remark)
    for package, why in broken.items():
        typer.echo(f"{package} FAILED to load: {why}")
    if check:
        typer.echo(f"\n{tally['passed']} passed, {tally['failed']} failed, {tally['unchecked']} not checked.")
        raise typer.Exit(1 if tally["failed"] else 0)


def _judge(entry: "Entry", *, check: bool, compiled: bool) -> tuple[str, str]:
    """Return the verdict on one part, and the remark to show beside it."""
    from probe_estimation.registry.plugins import registry
    from probe_estimation.testing.suite import CHECKS, why_unchecked

    if rivals := [rival.origin for rival in registry().claims(entry.kind, entry.name) if rival is not entry]:
        return "failed", f"CONFLICT: the name is also claimed by {' and '.join(rivals)}"
    if not check:
        return "unchecked", ""
    try:
        if reason := why_unchecked(entry.cls):
            return "unchecked", f"not checked: {reason}"
        CHECKS[entry.kind](entry.cls, compiled=compiled)
    except AssertionError as error:
        return "failed", f"FAILED: {error}"
    except Exception as error:  # A part that cannot even be made must not stop the others' checks.
        return "failed", f"FAILED: {type(error).__name__}: {error}"
    return "passed", "ok"
