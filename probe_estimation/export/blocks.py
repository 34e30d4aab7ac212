"""Straight-line pieces as static C functions, from CasADi's code generator.

Its output is a library of its own, with exported helpers and a general interpolant for each table.
Only the functions that were asked for are kept, and a table becomes a constant array with a plain read.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca

from probe_estimation.core.rows import Rows
from probe_estimation.export.text import constant_array

_FUNCTION = re.compile(r"^/\* (\w+):[^\n]*\*/\nstatic int (casadi_f\d+)\([^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_CALL = re.compile(r"if \((casadi_f\d+)\((arg\+\d+), (res\+\d+), iw, w\+(\d+), 0\)\) return 1;")
_SPELLINGS = {"real": "double", "nan": "NAN", "inf": "INFINITY", "sq": "square", "sign": "sign"}
_SPELLINGS |= {name: name for name in ("fabs", "fmin", "fmax", "hypot", "log1p", "expm1")}
_HELPERS = {
    "square": "static double square(double x) { return x * x; }",
    "sign": "static double sign(double x) { return x < 0 ? -1 : x > 0 ? 1 : x; }",
}
_READER = """\
/* Reads a row. The index is held inside the table, and NaN reads the first row. */
static void read_{name}(const double **arg, double **res) {{
  const double *row = {name} + {width} * (long)fmin(fmax(arg[0][0], 0), {last});
  for (int k = 0; k < {width}; ++k) res[0][k] = row[k];
}}"""


class Blocks(NamedTuple):
    """Definitions of ``void NAME(const double **arg, double **res, double *w)``, and the length that `w` needs."""

    definitions: list[str]
    scratch: int


def generate(functions: Sequence[ca.Function], tables: Mapping[str, Rows]) -> Blocks:
    """Write each function under its own name, after the tables and helpers that it uses."""
    generator = ca.CodeGenerator("blocks")
    for function in functions:
        generator.add(function)
    found = {name: (symbol, body) for name, symbol, body in _FUNCTION.findall(generator.dump())}
    read = [name for name in found if name in tables]
    arrays = {found[name][0]: f"table_{k}" for k, name in enumerate(read)}

    bodies, scratch = [], 1
    for function in functions:
        if function.name() not in found:
            raise _unfamiliar(f"no function {function.name()}")
        body = found[function.name()][1].removesuffix("  return 0;\n")
        scratch = max([scratch, *(int(call[4]) for call in _CALL.finditer(body))])
        body = _CALL.sub(lambda call: f"read_{arrays[call[1]]}({call[2]}, {call[3]});", body)
        body = re.sub(r"\bcasadi_(\w+)", _spelling, body)
        signature = f"static void {function.name()}(const double **arg, double **res, double *w)"
        bodies.append(f"{signature} {{\n{body}  (void)arg, (void)w;\n}}")

    definitions = [text for name, text in _HELPERS.items() if any(f"={name}(" in body for body in bodies)]
    for name, array in zip(read, arrays.values(), strict=True):
        length, width = tables[name].values.shape
        definitions.append(constant_array(array, tables[name].values.ravel().tolist()))
        definitions.append(_READER.format(name=array, width=width, last=length - 1))
    return Blocks(definitions + bodies, scratch)


def _spelling(found: re.Match[str]) -> str:
    if found[1] not in _SPELLINGS:
        raise _unfamiliar(found[0])
    return _SPELLINGS[found[1]]


def _unfamiliar(what: str) -> ValueError:
    return ValueError(
        f"Cannot export, because CasADi {ca.__version__} wrote code of a form that is not known here ({what}). "
        "Install CasADi 3.8, or upgrade probe_estimation."
    )
