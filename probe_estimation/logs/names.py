"""Matching the names that a caller asks for with those in a file."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

from probe_estimation.core.errors import unknown_name
from probe_estimation.model.units import split_name


def fold(name: str) -> str:
    """Reduce a name to what matters for matching: no letter case, padding or Unicode variants."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def labels(names: Sequence[str], paths: Sequence[str] = ()) -> list[str]:
    """Name each column uniquely: ``Status#2`` is the second Status, ``#3`` a third column without a name.

    In a file with structs or groups, namesakes go by their `paths`: ``log.v``, and ``.v`` at the top.
    """
    totals = Counter(names)
    seen: Counter[str] = Counter()
    result = []
    for position, name in enumerate(names, start=1):
        seen[fold(name)] += 1
        if not name:
            result.append(f"#{position}")
        elif totals[name] == 1:
            result.append(name)
        else:
            result.append(paths[position - 1] if paths else f"{name}#{seen[fold(name)]}")
    return result


def find_column(wanted: str, names: Sequence[str], hint: str = "", paths: Sequence[str] = ()) -> int:
    """Give the position of the one column that `wanted` means. It may leave out the unit, and letter case."""
    alike = _positions(wanted, names) or _positions(wanted, [split_name(name)[0] for name in names])
    alike = alike or _positions(wanted.replace("/", "."), paths)
    exact = [index for index in alike if wanted.strip() in (names[index], *paths[index : index + 1])]
    matches = exact or alike
    if len(matches) == 1:
        return matches[0]
    if matches:
        places = " and ".join(str(index + 1) for index in matches)
        choices = " or ".join(repr(labels(names, paths)[index]) for index in matches)
        raise ValueError(f"columns {places} are all named {wanted!r}. Ask for {choices}.")

    name, mark, number = wanted.strip().rpartition("#")
    candidates = _positions(name, names) if name else range(len(names))
    if mark and number.isdecimal() and 1 <= int(number) <= len(candidates):
        return candidates[int(number) - 1]
    raise ValueError(f"{unknown_name('column', wanted, labels(names, paths))} {hint}".strip())


def _positions(wanted: str, names: Sequence[str]) -> list[int]:
    key = fold(wanted)
    return [index for index, name in enumerate(names) if fold(name) == key]
