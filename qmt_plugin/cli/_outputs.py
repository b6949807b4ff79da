"""Where a result goes. Every output is checked before the work, and none depends on another."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import qmt_plugin as qmt
from qmt_plugin.base._files import require_writable
from qmt_plugin.base._printable import printable
from qmt_plugin.cli._figures import figures_of
from qmt_plugin.cli._streams import is_closed, say

_INPUTS = ("file", "probes", "checkpoint")


def checked_outputs(arguments: Namespace) -> dict[str, Callable[[Any], None]]:
    """Return what writes each output, by its name and in order, or refuse one that cannot work."""
    given = {name: value for name, value in vars(arguments).items() if value}
    paths = {name: given[name] for name in ("save", "report", "plot") if name in given}
    taken = [given[name] for name in _INPUTS if name in given] + given.get("files", [])
    files = {}
    for name, path in paths.items():
        require_writable(path, spare=taken)
        if name == "plot":
            from qmt_plugin.plots._image import image_name, require_format

            path = image_name(path)
            require_writable(path, spare=taken)
            require_format(path)
        files[f"--{name} {path}"] = partial(_write, name, path, tuple(taken))
        taken.append(path)
    if "dry_run" in given:
        files = {}
        if "checkpoint" in given:
            require_writable(given["checkpoint"])
    if is_closed(sys.stdout) and not files and "checkpoint" not in given:
        raise qmt.InputError("Standard output is closed, so the result would be lost; open it.")
    # The counts go to disk first, and the result is shown before the slow figures are drawn.
    first = list(files.items())[: "save" in paths]
    return {**dict(first), "Printing": partial(_print, as_json="json" in given), **files}


def _write(name: str, path: str, spare: tuple[str, ...], result: Any) -> None:
    # Where case does not count, two new names prove to be one only when the first is there.
    require_writable(path, spare)
    if name == "plot":
        from qmt_plugin.plots._image import write_image
        from qmt_plugin.plots._panel import figure_of
        from qmt_plugin.plots._plot import panels_of

        write_image(figure_of(panels_of(result)), path)
    else:
        (qmt.save if name == "save" else qmt.report)(result, path)


def _print(result: Any, *, as_json: bool) -> None:
    if as_json:
        lines = [json.dumps(figures_of(result), allow_nan=False)]
    else:
        # A file can hold bare text, whose line breaks are no layout of ours.
        lines = [result] if isinstance(result, str) else str(result).split("\n")
    say("".join(f"{printable(line)}\n" for line in lines))
