"""Reading a TOML file, and checking the keys and types of its tables."""

import codecs
import contextlib
import inspect
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from probe_estimation.core import checks
from probe_estimation.core.errors import unknown_name
from probe_estimation.logs import read_log

MAX_BYTES = 16 * 2**20
TOP_LEVEL = {
    "model": str,
    "smooth": (bool, str),
    "keep": (str, list),
    "engine": str,
    "parameters": dict,
    "prior": dict,
    "pipeline": dict,
    "fit": dict,
    "export": dict,
    "log": (dict, list),
}
READ_OPTIONS = {
    name: object for name, each in inspect.signature(read_log).parameters.items() if each.kind is each.KEYWORD_ONLY
}
_WORDS = {str: "text in quotes", bool: "true or false", dict: "a table", list: "a list", int: "a whole number"}


def read_text(path: Path) -> str:
    """Read a TOML file, also one that an editor saved with a byte-order mark or in a Western code page."""
    if path.stat().st_size > MAX_BYTES or not path.is_file():
        raise ValueError(
            f"this is not a TOML file of at most {MAX_BYTES // 2**20} MiB. Keep large tables in files of their own."
        )
    data = path.read_bytes()
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # A wrong guess at the code page is harmless in a comment, and in a name it fails to match.
        text = data.decode("cp1252", "replace")
    return re.sub(r"\r+\n?", "\n", text)


def read_document(path: Path) -> dict[str, Any]:
    """Parse a TOML file."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        lines = text.split("\n")
        line_text = f": {lines[int(place[1]) - 1][:80]!r}" if place else ""
        raise ValueError(f"this is not valid TOML. {error}{line_text}") from None


@contextlib.contextmanager
def inside(place: object) -> Iterator[None]:
    """Say where a complaint arose."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {error}") from error


def check_keys(table: Mapping[str, Any], known: Mapping[str, Any], required: Collection[str] = ()) -> None:
    """Refuse keys that are unknown or absent, and values that are not of the type, or types, in `known`."""
    for key, value in table.items():
        if key not in known:
            misplaced = key in ("model", "smooth", "keep", "engine")
            raise ValueError(
                f"{key} belongs at the top of the file, above the first table."
                if misplaced
                else unknown_name("key", key, known)
            )
        types = known[key] if isinstance(known[key], tuple) else (known[key],)
        if object not in types and type(value) not in types:
            raise ValueError(f"{key} is {value!r}. Give {' or '.join(_WORDS[each] for each in types)}.")
    for key in required:
        if key not in table:
            raise ValueError(f"the key {key!r} is missing. Add it.")


def listed_by_name(values: Any, names: Sequence[str] | None, key: str, what: str) -> Any:
    """Turn a table with an entry for each of the model's `names` into a list. Leave anything else as it is."""
    if not isinstance(values, dict):
        return values
    if not names:
        raise ValueError(f"{key} is a table, but the model does not name its {what}s. Give a list.")
    for name in values:
        checks.choice(name, what, names, key)
    for name in names:
        if name not in values:
            raise ValueError(f"{key} lacks the {what} {name!r}. Add it.")
    return [values[name] for name in names]
