"""Matching the names that a caller asks for with those in a file."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

from probe_estimation.core.errors import unknown_name
from probe_estimation.model.units import split_name


def fold(name: str) -> str:
    """Reduce a name to what matters for matching: no letter case, padding or Unicode variants."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def labels(names: Sequence[str]) -> list[str]:
    """Name each column uniquely: ``Status#2`` is the second Status, ``#3`` a third column without a name."""
    totals = Counter(names)
    seen: Counter[str] = Counter()
    result = []
    for position, name in enumerate(names, start=1):
        seen[fold(name)] += 1
        if not name:
            result.append(f"#{position}")
        else:
            result.append(name if totals[name] == 1 else f"{name}#{seen[fold(name)]}")
    return result


def find_column(wanted: str, names: Sequence[str], hint: str = "") -> int:
    """Give the position of the one column that `wanted` means. It may leave out the unit, and letter case."""
    alike = _positions(wanted, names) or _positions(wanted, [split_name(name)[0] for name in names])
    matches = [index for index in alike if names[index] == wanted.strip()] or alike
    if len(matches) == 1:
        return matches[0]
    if matches:
        places = " and ".join(str(index + 1) for index in matches)
        choices = " or ".join(repr(labels(names)[index]) for index in matches)
        raise ValueError(f"columns {places} are all named {wanted!r}. Ask for {choices}.")

    name, mark, number = wanted.strip().rpartition("#")
    candidates = _positions(name, names) if name else range(len(names))
    if mark and number.isdecimal() and 1 <= int(number) <= len(candidates):
        return candidates[int(number) - 1]
    raise ValueError(f"{unknown_name('column', wanted, labels(names))} {hint}".strip())


def _positions(wanted: str, names: Sequence[str]) -> list[int]:
    key = fold(wanted)
    return [index for index, name in enumerate(names) if fold(name) == key]
