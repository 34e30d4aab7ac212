"""What a function's code refers to outside itself, read from its bytecode."""

import dis
import functools
import types
from collections.abc import Iterator
from typing import Any, NamedTuple


class References(NamedTuple):
    """The names in some code, nested functions included. A path is a name and the attributes read straight from it."""

    global_paths: tuple[tuple[str, ...], ...]
    closure_paths: tuple[tuple[str, ...], ...]
    imports: tuple[str, ...]
    names: frozenset[str]


@functools.lru_cache(maxsize=1024)
def references(code: types.CodeType) -> References:
    """List what the code reads. For ``np.linalg.norm(x)`` the one global path is ("np", "linalg", "norm")."""
    paths: dict[str, list[list[str]]] = {"global": [], "closure": []}
    imports, names = [], set[str]()
    for block in _blocks(code):
        path: list[str] = []
        names.update(block.co_names)
        instructions = [each for each in dis.get_instructions(block) if each.opname != "EXTENDED_ARG"]
        for k, instruction in enumerate(instructions):
            operation, name = instruction.opname, instruction.argval
            if operation in ("LOAD_ATTR", "LOAD_METHOD"):
                path.append(name)
            else:
                path = [name]
                if operation in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
                    paths["global"].append(path)
                elif operation.startswith("LOAD") and operation.endswith("DEREF") and name in code.co_freevars:
                    paths["closure"].append(path)
                elif operation == "IMPORT_NAME":  # Its number of leading dots is loaded two instructions before.
                    imports.append("." * instructions[k - 2].argval + name)
    global_paths, closure_paths = (tuple(dict.fromkeys(map(tuple, found))) for found in paths.values())
    return References(global_paths, closure_paths, tuple(imports), frozenset(names))


@functools.lru_cache(maxsize=1024)
def handles_errors(code: types.CodeType) -> bool:
    """Tell whether the code has a ``try`` or a ``with``, either of which may swallow an error."""
    return any(instruction.opname == "PUSH_EXC_INFO" for instruction in dis.get_instructions(code))


def is_raised_by_statement(error: BaseException) -> bool:
    """Tell an error that a ``raise`` statement made from one that broke in from outside, as Ctrl-C does."""
    last: Any = error.__traceback__
    while last.tb_next is not None:
        last = last.tb_next
    return dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"


def _blocks(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _blocks(constant)


def module_of(value: Any) -> str:
    """Name a module, or the module that defines a function or a class."""
    if isinstance(value, types.ModuleType):
        return value.__name__
    # A decorator copies __module__ from the function that it wraps, so only the globals tell whose code this is.
    if isinstance(value, types.FunctionType):
        return str(value.__globals__.get("__name__"))
    return str(getattr(value, "__module__", None) or type(value).__module__)


def package_of(value: Any) -> str:
    """Name the top-level package of a module, a function or a class."""
    return module_of(value).partition(".")[0]
