"""The library's warning category, and the wording that its errors share."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

PACKAGE_FOLDER = str(Path(__file__).parents[1])
NUMPY_FOLDER = str(Path(np.__file__).parent)  # Its frames lie between ours wherever `np.errstate` decorates a function.


class EstimationWarning(UserWarning):
    """Something about a model, a plugin or a result deserves a look, though the work went on."""


def warn(message: str) -> None:
    """Issue an `EstimationWarning` that points at the first caller outside the library."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith((PACKAGE_FOLDER, NUMPY_FOLDER)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EstimationWarning, stacklevel=level)


def unknown_name(what: str, name: object, known: Iterable[str]) -> str:
    """Word the complaint about a name that does not exist: the nearest one, then all of them."""
    names = {str(each).lower(): str(each) for each in known}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    return f"Unknown {what} {name!r}.{hint} Known: {', '.join(names.values()) or 'none'}."
