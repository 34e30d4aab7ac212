"""Filling in the templates for one traced filter, with users' names, text and numbers spelled as C."""

import hashlib
import json
import re
import textwrap
import unicodedata
from collections.abc import Iterable

import numpy as np

from probe_estimation.compiler.lowering.c import CPrinter, Unit, literal
from probe_estimation.compiler.lowering.emitter import Emitter
from probe_estimation.compiler.lowering.printer import Address
from probe_estimation.core.control import Array
from probe_estimation.estimators.recursion import Status
from probe_estimation.export import templates
from probe_estimation.export.halves import Firmware, Half
from probe_estimation.model.flow.exact import MOST_DOUBLINGS
from probe_estimation.registry.plugins import library_version

BANNER = "/* Written by probe_estimation"
_PRECISIONS: dict[type, dict[str, str]] = {
    np.float64: {"real": "double", "digits": "DBL_MANT_DIG < 53", "kind": "64-bit doubles", "tick": templates.TICK},
    np.float32: {"real": "float", "digits": "FLT_MANT_DIG < 24", "kind": "32-bit floats", "tick": templates.KAHAN_TICK},
}
# The fields that are no reports, or of which C's caller needs to know more.
_MEANINGS = {
    "mean": "the estimate",
    "factor": "lower-triangular L, row by row, where the covariance is L L'",
    "covariance": "row by row; written by each step, and never read",
    "status": "how the latest step went",
    "worst_status": "the worst since init",
    "streak": "updates withdrawn in a row",
    "longest_streak": "the most since init",
}


def render(traced: Firmware, name: str, header: str) -> tuple[str, str]:
    """Return the source file, which includes `header`, and the header. Public identifiers start with `name`."""
    inputs, init = len(traced.names["input"]), indented(_initialisation(traced))
    lasting = traced.hold != "backward"
    take_input = templates.TAKE_NEXT_INPUT if lasting else templates.TAKE_INPUT
    without_input = " || !(u || f->has_input)"
    words = _PRECISIONS[traced.precision] | {
        "banner": f"{BANNER} {library_version()}. Do not edit: export it again. */",
        "name": name,
        "NAME": name.upper(),
        "header": header,
        "pipeline": in_comment(traced.pipeline),
        "enumerations": "\n\n".join(_enumeration(name, *each) for each in traced.names.items()),
        "statuses": ", ".join(f"{name.upper()}_{status.name} = {status.value}" for status in Status),
        "fields": indented(_fields(traced)),
        "definitions": "\n\n".join(_definitions(traced, name, init)),
        "take_input": take_input.format(count=inputs) if inputs else "  (void)f, (void)u;",
        "init": init,
        "restart": templates.RESTART.format(name=name) if traced.restart else "",
        "predict_needs": without_input if lasting else " || !u" if "transition" in traced.reading_input else "",
        "integration": _integration(traced),
        "update_needs": without_input if "measurement" in traced.reading_input else "",
    }
    # Two files cannot be replaced in one move, so the compiler checks that they belong together.
    words["stamp"] = "0x" + hashlib.sha256(repr(words).encode()).hexdigest()[:7]
    return templates.SOURCE.substitute(words), templates.HEADER.substitute(words)


def _integration(traced: Firmware) -> str:
    """Say what a continuous model's prediction does with the input, and the most work that it can take."""
    if not traced.flows:
        return ""
    lines = [templates.HOLDS[traced.hold]] if traced.hold != "backward" else []
    if limits := [flow.integration.step_limit for flow in traced.flows if flow.form.links is None]:
        lines.append(templates.STEPS.format(limit=max(limits)))
    else:
        lines.append(templates.EXACT.format(limit=MOST_DOUBLINGS))
    lines.append(templates.WORK.format(operations=traced.prediction.program.cost))
    return "".join(f"\n/* {line} */" for line in lines)


def _enumeration(name: str, kind: str, labels: tuple[str, ...]) -> str:
    start = f"{name}_{kind}".upper()
    pairs = zip(distinct_words(labels), labels, strict=True)
    lines = [f"{start}_{spelled.upper()}, /* {in_comment(label)} */" for spelled, label in pairs]
    return f"enum {{\n{indented([*lines, f'{start}S /* how many */'])}\n}};"


def _kind(traced: Firmware, entry: str) -> str:
    report = traced.reports.get(entry.removeprefix("worst_"))
    return "real" if not report or report.dims or report.dtype is float else "truth" if report.dtype is bool else "int"


def _fields(traced: Firmware) -> list[str]:
    fields, real = [], _PRECISIONS[traced.precision]["real"]
    for entry, values in traced.initial.items():
        kind = real if _kind(traced, entry) == "real" else "int"
        length = f"[{values.size}]" if values.ndim else ""
        meaning = in_comment(traced.reports[entry].meaning) if entry in traced.reports else "for internal use"
        fields.append(f"{kind} {word(entry)}{length}; /* {_MEANINGS.get(entry, meaning)} */")
    fields += [f"{real} time; /* the start time plus every dt */", f"{real} dt; /* of the latest prediction */"]
    if traced.precision is np.float32:
        fields.append("float time_error; /* what rounding has added to time, which the next step takes off */")
    if inputs := len(traced.names["input"]):
        fields += [f"{real} input[{inputs}]; /* the latest given */", "int has_input;"]
    if traced.hold != "backward":
        fields.append(f"{real} input_before[{inputs}]; /* from which the latest prediction started */")
    return fields


def _initialisation(traced: Firmware) -> list[str]:
    lines, precision, time = [], traced.precision, traced.start_time
    for entry, values in traced.initial.items():
        field, first = f"f->{word(entry)}", literal(values.flat[0], precision)
        if not values.ndim:
            lines.append(f"{field} = {first if _kind(traced, entry) == 'real' else int(values)};")
        elif _is_uniform(values):
            lines.append(f"fill({field}, {first}, {values.size});")
        else:
            lines.append(f"copy({field}, initial_{word(entry)}, {values.size});")
    lines += [f"f->time = {literal(time, precision)};", "f->dt = 1;"]
    if precision is np.float32:
        lines.append(f"f->time_error = {literal(float(precision(time)) - time, precision)};")
    if inputs := len(traced.names["input"]):
        lines += [f"fill(f->input, 0, {inputs});", "f->has_input = 0;"]
    if traced.hold != "backward":
        lines.append(f"fill(f->input_before, 0, {inputs});")
    return lines


def _is_uniform(values: np.ndarray) -> bool:
    return np.array_equal(values, np.full_like(values, values.flat[0]), equal_nan=True)


def _definitions(traced: Firmware, name: str, init: str) -> list[str]:
    """Define the two halves, after whatever they or the statements of `init` use."""
    scalars = {f"f->{word(entry)}": _kind(traced, entry) for entry, values in traced.initial.items() if not values.ndim}
    unit = Unit(traced.precision, scalars | {"f->dt": "real", "f->time": "real"})
    heads = {
        f"static void run_prediction({name}_filter *f)": traced.prediction,
        f"static void run_correction({name}_filter *f, const real *z)": traced.correction,
        f"void {name}_restart({name}_filter *f)": traced.restart,
    }
    halves = [f"{head} {{\n{_body(traced, half, unit)}\n}}" for head, half in heads.items() if half]
    arrays = {f"initial_{word(entry)}": values for entry, values in traced.initial.items()}
    arrays |= {word(key): each for key, each in (traced.prediction.constants | traced.correction.constants).items()}
    arrays |= {table: rows.values for rows, table in unit.tables.items()}
    used = set(re.findall(r"\w+", " ".join([init, *halves])))
    constants = [constant_array(array, values, traced.precision) for array, values in arrays.items() if array in used]
    copying = [templates.COPY] if "copy" in used or traced.names["input"] else []
    return copying + constants + unit.functions() + halves


def _body(traced: Firmware, half: Half, unit: Unit) -> str:
    """Print one half, which works on the struct's fields where they lie."""
    homes = {entry: f"f->{word(entry)}" for entry in traced.initial} | {entry: word(entry) for entry in half.constants}
    homes |= {"z": "z", "u": "f->input", "u_before": "f->input_before", "dt": "f->dt", "t": "f->time"}
    printer = CPrinter(unit)
    emitter = Emitter(printer, half.program, homes={entry: Address(base) for entry, base in homes.items()})
    emitter.setup()
    emitter.step()
    lines = unit.lines(printer.statements)
    workspace = [f"real w[{emitter.workspace.size}]; /* the workspace */"]
    return indented(workspace + lines if re.search(r"\bw\b", " ".join(lines)) else lines)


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


def in_comment(value: object) -> str:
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
