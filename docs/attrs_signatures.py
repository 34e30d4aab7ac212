"""Give attrs classes their constructors in the API reference, which reading the source alone cannot see."""

import inspect
import pkgutil

import attrs
import griffe

KINDS = {
    inspect.Parameter.POSITIONAL_OR_KEYWORD: griffe.ParameterKind.positional_or_keyword,
    inspect.Parameter.KEYWORD_ONLY: griffe.ParameterKind.keyword_only,
}


class AttrsSignatures(griffe.Extension):
    """Adds the generated ``__init__``, with its real defaults."""

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        """Import a class that attrs decorates, and copy its signature."""
        if "__init__" in cls.members or not any(each.callable_path.startswith("attrs.") for each in cls.decorators):
            return
        parameters = [
            griffe.Parameter(name, kind=KINDS[each.kind], default=_default(each))
            for name, each in inspect.signature(pkgutil.resolve_name(cls.path)).parameters.items()
        ]
        cls.set_member(
            "__init__",
            griffe.Function(
                "__init__",
                parameters=griffe.Parameters(
                    griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword), *parameters
                ),
            ),
        )


def _default(parameter: inspect.Parameter) -> str | None:
    if parameter.default is parameter.empty:
        return None
    return "..." if parameter.default is attrs.NOTHING else repr(parameter.default)
