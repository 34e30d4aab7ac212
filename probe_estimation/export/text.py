"""Spelling users' names, their text and numbers in C."""

import json
import re
import textwrap
import unicodedata
from collections.abc import Iterable

import numpy as np

from probe_estimation.compiler.lowering.c import literal
from probe_estimation.core.control import Array

LONGEST_NAME = 32  # With a prefix, that stays within the 63 characters that C99 tells apart.


def word(name: str) -> str:
    """Keep a name's ASCII letters and digits, dropping accents, and spell other letters by their code point."""
    letters = [each for each in unicodedata.normalize("NFKD", name) if not unicodedata.combining(each)]
    spelled = "".join(each if each.isascii() else f"_u{ord(each):04x}_" for each in letters)
    return "_".join(re.findall("[A-Za-z0-9]+", spelled)).lower()


def prefix_for(name: str) -> str:
    """Make the start of every public identifier. It never stands alone, so it may be a keyword."""
    spelled = word(name)
    return spelled if spelled[:1].isalpha() else f"filter_{spelled}".rstrip("_")


def distinct_words(names: Iterable[str]) -> list[str]:
    """Spell each name. Where spellings meet, the later ones get a number that no other name has."""
    wanted = [word(name)[:LONGEST_NAME].rstrip("_") or "unnamed" for name in names]
    given: list[str] = []
    for spelled in wanted:
        choice, number = spelled, 1
        while choice in given or (number > 1 and choice in wanted):
            number += 1
            choice = f"{spelled}_{number}"
        given.append(choice)
    return given


def quoted(value: object) -> str:
    """Write JSON on one ASCII line that can neither end a comment, nor start one, nor hold a trigraph."""
    text = json.dumps(value, default=lambda each: f"<{type(each).__qualname__}>")
    return re.sub(r"\*(?=/)|(?<=/)\*|\?(?=\?)", lambda found: f"\\u{ord(found[0]):04x}", text)


def constant_array(name: str, values: Array, precision: type) -> str:
    """Define a read-only array of finite numbers. Some compilers refuse NAN in such a definition.

    Zeros at the end are left out. Others must be listed, since C++ has no ``[k] =`` initialisers.
    """
    listed = values.flat[: np.flatnonzero(values).max(initial=0) + 1]
    texts = [literal(value, precision) if value else "0" for value in listed]
    rows = textwrap.wrap(", ".join(texts), 110, break_on_hyphens=False)
    head = f"static const real {name}[{values.size}] = "
    return f"{head}{{{rows[0]}}};" if len(head + ", ".join(texts)) < 110 else f"{head}{{\n{indented(rows)}\n}};"


def indented(lines: Iterable[str]) -> str:
    """Join statements, one level deeper."""
    return textwrap.indent("\n".join(lines), "  ")
