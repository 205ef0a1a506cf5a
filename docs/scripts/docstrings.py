"""A Griffe extension that shows the type of a parameter as its docstring words it."""

import re

import griffe

# As in NumPy's style: ``first, second : type, optional``.
DECLARATION = re.compile(r"^([\w*, ]+?) : (.+?)(?:, optional)?$", re.M)


class TypesAsWritten(griffe.Extension):
    """Griffe reads them as Python, which turns the choice ``"projected-gradient"`` into a subtraction."""

    def on_object(self, *, obj: griffe.Object, **_) -> None:
        declared = DECLARATION.findall(obj.docstring.value) if obj.docstring else []
        written = {name: text for names, text in declared for name in names.split(", ")}
        for section in obj.docstring.parsed if written else []:
            if section.kind is griffe.DocstringSectionKind.parameters:
                for parameter in section.value:
                    parameter.annotation = written.get(parameter.name, parameter.annotation)
