"""Mend the signatures that mkdocstrings reads from the source, for the manual's reference."""

from typing import Any

import griffe


class Signatures(griffe.Extension):
    """Show a constructor for exactly those classes whose docstrings describe its arguments."""

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        if "unknown" in func.parameters:  # It only catches a misspelt argument.
            del func.parameters["unknown"]

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        described = cls.docstring is not None and "Args:" in cls.docstring.value
        if not described:  # A result, which users do not construct.
            cls.members.pop("__init__", None)
        elif "__init__" not in cls.members:  # Equinox makes it from the fields.
            members = cls.all_members.items()
            fields = [one for name, one in members if f"\n    {name}: " in cls.docstring.value]
            parameters = griffe.Parameters(*map(as_parameter, fields))
            cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))


def as_parameter(field: griffe.Attribute) -> griffe.Parameter:
    default = field.value
    if isinstance(default, griffe.ExprCall):  # It is `eqx.field(...)`.
        given = {one.name: one.value for one in default.arguments}
        factory = given.get("default_factory")
        default = f"{factory}()" if factory else given.get("default")
    kind = griffe.ParameterKind.positional_or_keyword
    return griffe.Parameter(field.name, annotation=field.annotation, kind=kind, default=default)
