"""Adapts the docstrings for the API reference."""

import griffe


class Doctests(griffe.Extension):
    """Renders ``Example:`` sections as code, which Griffe does only for ``Examples:``."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Rename the section."""
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
