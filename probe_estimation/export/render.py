"""Filling in the templates for one traced filter."""

import hashlib

import numpy as np

from probe_estimation.config.registry import library_version
from probe_estimation.core.rows import Rows
from probe_estimation.engines.lowering.c import CPrinter, literal
from probe_estimation.engines.lowering.emitter import Emitter
from probe_estimation.engines.lowering.printer import Address
from probe_estimation.export import templates
from probe_estimation.export.halves import Filter, Half
from probe_estimation.export.text import constant_array, distinct_words, indented, quoted, word
from probe_estimation.filtering.recursion import Status

BANNER = "/* Written by probe_estimation"
_FLAGS, _CODES = ("backed_out", "gated"), ("status", "worst_status")
_PRECISIONS: dict[type, dict[str, str]] = {
    np.float64: {"real": "double", "digits": "DBL_MANT_DIG < 53", "kind": "64-bit doubles"},
    np.float32: {"real": "float", "digits": "FLT_MANT_DIG < 24", "kind": "32-bit floats"},
}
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
    words = _PRECISIONS[traced.precision] | {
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
    pairs = zip(distinct_words(labels), labels, strict=True)
    lines = [f"{start}_{spelled.upper()}, /* {quoted(label)} */" for spelled, label in pairs]
    return f"enum {{\n{indented([*lines, f'{start}S /* how many */'])}\n}};"


def _fields(traced: Filter) -> list[str]:
    fields, real = [], _PRECISIONS[traced.precision]["real"]
    for entry, values in traced.initial.items():
        kind = "int" if entry in _FLAGS + _CODES else real
        length = f"[{values.size}]" if values.ndim else ""
        fields.append(f"{kind} {word(entry)}{length}; /* {_MEANINGS.get(entry, 'for internal use')} */")
    fields += ["double time; /* the start time plus every dt */", f"{real} dt; /* of the latest prediction */"]
    if inputs := len(traced.names["input"]):
        fields += [f"{real} input[{inputs}]; /* the latest given */", "int has_input;"]
    return fields


def _initialisation(traced: Filter) -> list[str]:
    lines = []
    for entry, values in traced.initial.items():
        field, first = f"f->{word(entry)}", literal(values.flat[0], traced.precision)
        if not values.ndim:
            lines.append(f"{field} = {int(values) if entry in _FLAGS + _CODES else first};")
        elif _is_uniform(values):
            lines.append(f"for (long k = 0; k < {values.size}; ++k) VOLATILE({field})[k] = {first};")
        else:
            lines.append(f"copy({field}, initial_{word(entry)}, {values.size});")
    lines += [f"f->time = {literal(traced.start_time, np.float64)};", "f->dt = 1;"]
    if inputs := len(traced.names["input"]):
        lines += [*(f"f->input[{k}] = 0;" for k in range(inputs)), "f->has_input = 0;"]
    return lines


def _is_uniform(values: np.ndarray) -> bool:
    return np.array_equal(values, np.full_like(values, values.flat[0]), equal_nan=True)


def _definitions(traced: Filter, name: str) -> list[str]:
    tables: dict[Rows, str] = {}
    prediction, correction = _body(traced, traced.prediction, tables), _body(traced, traced.correction, tables)
    functions = [
        f"static void run_prediction({name}_filter *f) {{\n{prediction}\n}}",
        f"static void run_correction({name}_filter *f, const real *z) {{\n{correction}\n}}",
    ]
    arrays = {f"initial_{word(entry)}": values for entry, values in traced.initial.items() if not _is_uniform(values)}
    arrays |= {table: rows.values for rows, table in tables.items()}
    return [constant_array(array, values.flat, traced.precision) for array, values in arrays.items()] + functions


def _body(traced: Filter, half: Half, tables: dict[Rows, str]) -> str:
    """Print one half: copy the struct's fields into the workspace, run the program, and copy them back."""
    printer = CPrinter(traced.precision, tables)

    def fetch(entry: str, size: int, target: Address) -> None:
        if entry in ("dt", "t"):
            printer.store(target, "f->dt" if entry == "dt" else "(real)f->time")
            return
        source = printer.table(Rows(half.constants[entry].reshape(1, -1))).base if entry in half.constants else None
        printer.write(f"copy(w + {target.place.constant}, {source or ('z' if entry == 'z' else 'f->input')}, {size});")

    emitter = Emitter(printer, half.program, fetch)
    places = [(entry, f"f->{word(entry)}", held.place.constant) for entry, held in emitter.state.items()]
    for entry, field, offset in places:
        values = traced.initial[entry]
        printer.write(
            f"copy(w + {offset}, {field}, {values.size});" if values.ndim else f"w[{offset}] = (real){field};"
        )
    emitter.setup()
    emitter.step()
    for entry, field, offset in places:
        if (values := traced.initial[entry]).ndim:
            printer.write(f"copy({field}, w + {offset}, {values.size});")
        else:
            printer.write(f"{field} = {'(int)' * (entry in _CODES)}w[{offset}]{' != 0' * (entry in _FLAGS)};")
    return indented([f"real w[{emitter.workspace.size}];", *printer.lines])
