"""The text of the header and of the source file."""

import hashlib
from string import Template

from probe_estimation.config.registry import library_version
from probe_estimation.engines.graph import CASADI_LOCK
from probe_estimation.export import blocks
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

_HEADER = Template("""\
$banner
/* Pipeline: $pipeline */
#ifndef ${NAME}_FILTER_H
#define ${NAME}_FILTER_H
#define ${NAME}_EXPORT_ID $stamp

#ifdef __cplusplus
extern "C" {
#endif

$enumerations

/* What predict and update return. After BAD_INPUT the filter is as it was. */
enum { ${NAME}_BAD_INPUT = -1, $statuses };

/* The whole filter. It holds no pointers, so it may be copied and saved. */
typedef struct {
$fields
} ${name}_filter;

/* Start from the exported prior. To start from another, set mean and factor afterwards. */
void ${name}_init(${name}_filter *f);

/* Advance by dt >= 0; zero leaves the belief as it is. u may be NULL if the transition takes no input. */
int ${name}_predict(${name}_filter *f, double dt, const double *u);

/* Condition on z, in which NaN marks a missing component. A NULL u stands for the latest input given. */
int ${name}_update(${name}_filter *f, const double *z, const double *u);

#ifdef __cplusplus
}
#endif
#endif
""")

_SOURCE = Template("""\
$banner
#include <float.h>
#include <math.h>

#include "$header"

#if ${NAME}_EXPORT_ID != $stamp
#error "The header is from another export. Export both files again."
#endif
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The filter relies on NaN. Compile this file without fast-math options."
#endif
#if DBL_MANT_DIG < 53
#error "The filter needs 64-bit doubles."
#endif

/* Volatile, so that an optimiser does not turn this into a call to the C library. */
static void copy(volatile double *to, const double *from, int count) {
  for (int k = 0; k < count; ++k) to[k] = from[k];
}

$definitions

/* Keeps an input, or returns 0 if it is not finite. */
static int take_input(${name}_filter *f, const double *u) {
$take_input
  return 1;
}

void ${name}_init(${name}_filter *f) {
$init
}

int ${name}_predict(${name}_filter *f, double dt, const double *u) {
  if (!isfinite(dt) || dt < 0$predict_needs || !take_input(f, u)) return ${NAME}_BAD_INPUT;
  f->dt = dt;
  f->time += dt;
  if (dt > 0) run_prediction(f);
  return f->status;
}

int ${name}_update(${name}_filter *f, const double *z, const double *u) {
  if (!z$update_needs) return ${NAME}_BAD_INPUT;
  for (int k = 0; k < ${NAME}_OUTPUTS; ++k)
    if (isinf(z[k])) return ${NAME}_BAD_INPUT;
  if (!take_input(f, u)) return ${NAME}_BAD_INPUT;
  run_correction(f, z);
  return f->status;
}
""")

_TAKE_INPUT = """\
  if (!u) return 1;
  for (int k = 0; k < {count}; ++k)
    if (!isfinite(u[k])) return 0;
  copy(f->input, u, {count});
  f->has_input = 1;"""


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
        "take_input": _TAKE_INPUT.format(count=inputs) if inputs else "  (void)f, (void)u;",
        "init": indented(_initialisation(traced)),
        "predict_needs": " || !u" * traced.halves["predict"].wants_input,
        "update_needs": " || !(u || f->has_input)" * traced.halves["update"].wants_input,
    }
    # Two files cannot be replaced in one move, so the compiler checks that they belong together.
    words["stamp"] = "0x" + hashlib.sha256(repr(words).encode()).hexdigest()[:7]
    return _SOURCE.substitute(words), _HEADER.substitute(words)


def _enumeration(name: str, kind: str, labels: tuple[str, ...]) -> str:
    start = f"{name}_{kind}".upper()
    spelled = zip(distinct_words(labels), labels, strict=True)
    lines = [f"{start}_{word.upper()}, /* {quoted(label)} */" for word, label in spelled]
    return f"enum {{\n{indented([*lines, f'{start}S /* how many */'])}\n}};"


def _fields(traced: Filter) -> list[str]:
    fields = [
        f"{'int' if entry in _FLAGS + _CODES else 'double'} {entry}{f'[{values.size}]' * bool(values.ndim)};"
        + f" /* {_MEANINGS.get(entry, 'for internal use')} */"
        for entry, values in traced.initial.items()
    ]
    fields += ["double time; /* the start time plus every dt */", "double dt; /* of the latest prediction */"]
    if inputs := len(traced.names["input"]):
        fields += [f"double input[{inputs}]; /* the latest given */", "int has_input;"]
    return fields


def _initialisation(traced: Filter) -> list[str]:
    inputs = len(traced.names["input"])
    lines = _stores(traced, list(traced.initial), "initial")
    lines += [f"f->time = {literal(traced.start_time)};", "f->dt = 1;"]
    return lines + [f"f->input[{k}] = 0;" for k in range(inputs)] + ["f->has_input = 0;"] * bool(inputs)


def _definitions(traced: Filter, name: str) -> list[str]:
    halves = {"prediction": traced.halves["predict"], "correction": traced.halves["update"]}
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
        reading = ", const double *z" * ("z" in half.program.row)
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
    forms = dict.fromkeys(_FLAGS, "{} != 0") | dict.fromkeys(_CODES, "(int){}")
    return [
        f"copy(f->{entry}, {array} + {offset}, {length});"
        if length
        else f"f->{entry} = {forms.get(entry, '{}').format(f'{array}[{offset}]')};"
        for entry, offset, length in _places(traced, entries)
    ]
