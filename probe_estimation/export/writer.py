"""Checking what is to be exported and where, and writing both files."""

import os
import re
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from probe_estimation.core.checks import choice, number
from probe_estimation.data.arguments import Prior, one_run_posed
from probe_estimation.export.halves import trace_filter
from probe_estimation.export.render import BANNER, prefix_for, render
from probe_estimation.model.switching import AnyModel
from probe_estimation.results.files import replacing
from probe_estimation.running.pipeline import Pipeline

PRECISIONS = {"double": np.float64, "single": np.float32}


def export_c(
    pipeline: Pipeline,
    model: AnyModel,
    prior: Prior,
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    start_time: float = 0.0,
    u: ArrayLike | None = None,
    precision: Literal["double", "single"] = "double",
) -> tuple[Path, Path]:
    """Write a filter as a C99 source file and header, which behave as `Pipeline.start` does.

    The code uses no heap, no mutable static and no library but libm. Parameters, noise levels and
    tables are fixed at their present values.

    Parameters
    ----------
    pipeline : Pipeline
    model : Model or SwitchingModel
        One that can be traced, as for the compiled engine.
    prior : Gaussian
        With a mean of shape (n,).
    path : str or path
        ``out/cell``, ``out/cell.c`` and ``out/cell.h`` all write the same two files. An earlier export
        is replaced, and any other file is refused.
    name : str, optional
        What public identifiers start with, as in ``NAME_update``. By default the files' name.
    start_time : float, optional
        The ``t`` at which the prior holds.
    u : array_like, shape (input,), optional
        A typical input, at which the model is checked. By default ones. It is required if the model
        takes ``u`` without naming its `inputs`.
    precision : {"double", "single"}, optional
        With ``single`` the filter takes, holds and computes floats, for a processor without 64-bit hardware.
        What floats evidently cannot hold is refused or warned of.

    Returns
    -------
    source, header : Path

    Raises
    ------
    ValueError
        With the reason, for what cannot be exported. Nothing is written then.
    """
    if not isinstance(pipeline, Pipeline):
        raise TypeError(f"pipeline is {type(pipeline).__name__}. Give a Pipeline, such as pe.Pipeline.preset('F4').")
    if not isinstance(name, str | None):
        raise TypeError(f"name is {name!r}. Give text, such as 'cell'.")
    choice(precision, "precision", PRECISIONS)
    model, start = one_run_posed(model, prior, "An exported filter")
    source, header = _targets(path)
    traced = trace_filter(pipeline, model, start, u, number(start_time, "start_time"), PRECISIONS[precision])
    texts = render(traced, prefix_for(name or source.stem), header.name)
    with replacing(source) as source_draft, replacing(header) as header_draft:
        for draft, text in zip((source_draft, header_draft), texts, strict=True):
            draft.write_text(text, encoding="utf-8", newline="\n")
    return source, header


def _targets(path: str | os.PathLike[str]) -> tuple[Path, Path]:
    given = Path(path)
    if given.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise ValueError(f"{path} is a folder. Add a name for the two files, as in {given / 'filter.c'}.")
    stem = given.stem if given.suffix in (".c", ".h") else given.name
    if re.search(r"""["'\\]|\?\?""", stem) or not stem.isprintable() or stem.lower() in ("math", "float"):
        raise ValueError(f"A C file cannot safely include a header named {stem + '.h'!r}. Choose another file name.")
    targets = given.with_name(f"{stem}.c"), given.with_name(f"{stem}.h")
    for target in targets:
        if target.is_file():
            with target.open("rb") as file:
                if file.read(len(BANNER)) not in (b"", BANNER.encode()):
                    raise FileExistsError(f"{target} is not an earlier export. Choose another name, or delete it.")
    return targets
