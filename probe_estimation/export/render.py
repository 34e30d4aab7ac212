"""Filling in the templates for one traced filter."""

import hashlib

from probe_estimation.config.registry import library_version
from probe_estimation.engines.graph import CASADI_LOCK
from probe_estimation.export import blocks, templates
from probe_estimation.export.halves import Filter, Half
from probe_estimation.export.steps import Step
from probe_estimation.export.text import constant_array, distinct_words, indented, literal, quoted
from probe_estimation.filtering.recursion import Status

BANNER = "/* Written by probe_estimation"
_FLAGS, _CODES = ("backed_out", "gated"), ("status", "worst_status")
_MEANINGS = {
    "mean": "the estimate",
    "factor": "lower-triangular L, row by row, where the covariance is L L'",
    "covariance": "row by row; written by each step, and never read",
    "status": "how the latest step went",
    "worst_status": "the worst since init",
    "streak": "updates withdrawn in a row",
    "longest_streak": "the most since init",
    "innovation": "of the latest update; NaN where a component was missing",
    "nis": "its normalised innovation squared",
    "log_likelihood": "of its measurement",
    "backed_out": "whether it was withdrawn",
    "gated": "whether its measurement was rejected as an outlier",
}


def render(traced: Filter, name: str, header: str) -> tuple[str, str]:
    """Return the source file, which includes `header`, and the header. Public identifiers start with `name`."""
    inputs = len(traced.names["input"])
    words = {
        "banner": f"{BANNER} {library_version()}. Do not edit: export it again. */",
        "name": name,
        "NAME": name.upper(),
        "header": header,
        "pipeline": quoted(traced.pipeline),
        "enumerations": "\n\n".join(_enumeration(name, *each) for each in traced.names.items()),
        "statuses": ", ".join(f"{name.upper()}_{status.name} = {status.value}" for status in Status),
        "fields": indented(_fields(traced)),
        "definitions": "\n\n".join(_definitions(traced, name)),
        "take_input": templates.TAKE_INPUT.format(count=inputs) if inputs else "  (void)f, (void)u;",
        "init": indented(_initialisation(traced)),
        "predict_needs": " || !u" if traced.prediction.wants_input else "",
        "update_needs": " || !(u || f->has_input)" if traced.correction.wants_input else "",
    }
    # Two files cannot be replaced in one move, so the compiler checks that they belong together.
    words["stamp"] = "0x" + hashlib.sha256(repr(words).encode()).hexdigest()[:7]
    return templates.SOURCE.substitute(words), templates.HEADER.substitute(words)


def _enumeration(name: str, kind: str, labels: tuple[str, ...]) -> str:
    start = f"{name}_{kind}".upper()
    spelled = zip(distinct_words(labels), labels, strict=True)
    lines = [f"{start}_{word.upper()}, /* {quoted(label)} */" for word, label in spelled]
    return f"enum {{\n{indented([*lines, f'{start}S /* how many */'])}\n}};"


def _fields(traced: Filter) -> list[str]:
    fields = []
    for entry, values in traced.initial.items():
        kind = "int" if entry in _FLAGS + _CODES else "double"
        length = f"[{values.size}]" if values.ndim else ""
        fields.append(f"{kind} {entry}{length}; /* {_MEANINGS.get(entry, 'for internal use')} */")
    fields += ["double time; /* the start time plus every dt */", "double dt; /* of the latest prediction */"]
    if inputs := len(traced.names["input"]):
        fields += [f"double input[{inputs}]; /* the latest given */", "int has_input;"]
    return fields


def _initialisation(traced: Filter) -> list[str]:
    lines = _stores(traced, list(traced.initial), "initial")
    lines += [f"f->time = {literal(traced.start_time)};", "f->dt = 1;"]
    if inputs := len(traced.names["input"]):
        lines += [*(f"f->input[{k}] = 0;" for k in range(inputs)), "f->has_input = 0;"]
    return lines


def _definitions(traced: Filter, name: str) -> list[str]:
    halves = {"prediction": traced.prediction, "correction": traced.correction}
    with CASADI_LOCK:
        steps = {title: Step(title, half.program, _sources(title, half)) for title, half in halves.items()}
        tables = {reader: rows for half in halves.values() for reader, rows in half.program.tables.items()}
        generated = blocks.generate([function for step in steps.values() for function in step.functions], tables)
    definitions = [constant_array("initial", [value for each in traced.initial.values() for value in each.flat])]
    definitions += generated.definitions
    for title, half in halves.items():
        if half.constants.size:
            definitions.append(constant_array(f"{title}_constants", half.constants.tolist()))
        entries, step = list(half.program.state), steps[title]
        body = step.declarations(generated.scratch) + _loads(traced, entries)
        body += step.statements + _stores(traced, entries, "after")
        reading = ", const double *z" if "z" in half.program.row else ""
        definitions.append(f"static void run_{title}({name}_filter *f{reading}) {{\n{indented(body)}\n}}")
    return definitions


def _sources(title: str, half: Half) -> dict[str, str]:
    """Point to each entry of the row. The one that is left over holds the model's constants."""
    known = {"u": "f->input", "dt": "&f->dt", "t": "&f->time", "z": "z"}
    return {entry: known.get(entry, f"{title}_constants") for entry in half.program.row}


def _places(traced: Filter, entries: list[str]) -> list[tuple[str, int, int]]:
    """List each entry with its offset in the flat state and its length, which is 0 for a scalar."""
    places, offset = [], 0
    for entry in entries:
        values = traced.initial[entry]
        places.append((entry, offset, values.size if values.ndim else 0))
        offset += values.size
    return places


def _loads(traced: Filter, entries: list[str]) -> list[str]:
    return [
        f"copy(before + {offset}, f->{entry}, {length});" if length else f"before[{offset}] = f->{entry};"
        for entry, offset, length in _places(traced, entries)
    ]


def _stores(traced: Filter, entries: list[str], array: str) -> list[str]:
    lines = []
    for entry, offset, length in _places(traced, entries):
        if length:
            lines.append(f"copy(f->{entry}, {array} + {offset}, {length});")
        elif entry in _FLAGS:
            lines.append(f"f->{entry} = {array}[{offset}] != 0;")
        else:
            lines.append(f"f->{entry} = {'(int)' if entry in _CODES else ''}{array}[{offset}];")
    return lines
