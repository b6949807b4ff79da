"""Programs are written against these names and signatures, so none may change or go.

After adding to them, run `python tests/test_public_api.py` and check that the diff only adds.
"""

import dataclasses
import inspect
from pathlib import Path

import qmt_plugin as qmt
from qmt_plugin.cli._arguments import parser

PINNED = Path(__file__).with_name("public_api.txt")


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    return str(inspect.Signature(bare))


def members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("qmt_plugin")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    elif not cls.__name__.endswith("Result") and any("__init__" in vars(base) for base in own):
        yield signature(cls.__init__)
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(cls, name, None)
        is_method = inspect.isroutine(member) and callable(member)
        yield f".{name}{signature(member) if is_method else ''}"


def public_api():
    for module in (qmt, qmt.povms, qmt.probes, qmt.duals, qmt.qiskit, qmt.qibo):
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path + (signature(value) if inspect.isfunction(value) else "")
            if inspect.isclass(value):
                yield from (path + member for member in members(value))
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        for action in command._actions:
            yield f"qmt {name} {' '.join(action.option_strings) or action.metavar}"


def test_the_public_api_is_as_pinned():
    import qibo  # noqa: F401  # Skips the test where Qibo cannot be installed.

    assert list(public_api()) == PINNED.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n", encoding="utf-8")
