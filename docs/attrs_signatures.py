"""Take the API reference's signatures from the running code, since reading the source alone gets them wrong.

The source does not show the constructors that attrs generates, nor the value of a default that is a named constant.
And where one entry of a docstring describes several parameters, all would be shown with the first one's default.
"""

import inspect
import pkgutil

import attrs
import griffe

KINDS = {
    inspect.Parameter.POSITIONAL_OR_KEYWORD: griffe.ParameterKind.positional_or_keyword,
    inspect.Parameter.KEYWORD_ONLY: griffe.ParameterKind.keyword_only,
}


class AttrsSignatures(griffe.Extension):
    """Adds the generated ``__init__``, and shows each default once, in the signature, by its value."""

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        """Import a class that attrs decorates, and copy its signature."""
        if "__init__" in cls.members or not any(each.callable_path.startswith("attrs.") for each in cls.decorators):
            return
        made = pkgutil.resolve_name(cls.path)
        fields = {each.alias: each for each in attrs.fields(made)}
        parameters = [
            griffe.Parameter(name, kind=KINDS[each.kind], default=_default(fields[name].default))
            for name, each in inspect.signature(made).parameters.items()
        ]
        own = griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)
        cls.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(own, *parameters)))

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        """Replace each default that is the name of a number by that number."""
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName):
                value = getattr(pkgutil.resolve_name(func.module.path), parameter.default.name, None)
                if isinstance(value, int | float):
                    parameter.default = repr(value)

    def on_object(self, *, obj: griffe.Object, **_: object) -> None:
        """Leave the defaults out of the list of parameters, and give no parameter the type of its neighbour."""
        if obj.docstring is None or not (obj.is_class or obj.is_function):
            return
        declared = {each.name: each.annotation for each in obj.parameters}
        for section in obj.docstring.parsed:
            for entry in section.value if isinstance(section, griffe.DocstringSectionParameters) else ():
                entry.value = None
                if str(entry.annotation) == "optional" or any(entry.annotation is each for each in declared.values()):
                    entry.annotation = declared.get(entry.name)


def _default(default: object) -> str | None:
    if default is attrs.NOTHING:
        return None
    if isinstance(default, attrs.Factory):
        return "..." if default.takes_self else repr(default.factory())
    return repr(default)
