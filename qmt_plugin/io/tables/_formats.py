"""What the readers of counts and of shadows do alike to find their table."""

import os
from collections.abc import Sequence
from typing import Any

from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._files import FilePath
from qmt_plugin.io.tables._containers import Pairs
from qmt_plugin.io.tables._kinds import Kind
from qmt_plugin.io.tables._roles import Choices
from qmt_plugin.io.tables._table import Table
from qmt_plugin.io.tables._text import IsHeader, text_table
from qmt_plugin.io.tables._workbook import workbook_table

IS_SHADOW = "This file holds shadow records, and no probes. Read it with qmt.read_shadow."
IS_COUNTS = "This file holds the counts of probes, and no bases. Read it with qmt.read_counts."


def find_table(
    content: bytes,
    kind: Kind,
    headers: Sequence[IsHeader],
    sheet: str | None = None,
) -> Table | None:
    """Find the table in a workbook or in text, or return ``None`` if no row is its header."""
    if kind == "workbook":
        return workbook_table(content, headers, sheet)
    return text_table(content, headers)


def require_workbook(kind: Kind, sheet: str | None) -> None:
    """Refuse the name of a sheet for a file that has none."""
    if sheet is not None and kind != "workbook":
        raise InputError(f"sheet is {sheet!r}, but this file is no workbook.")


def naming(choices: Choices, *names: str) -> IsHeader:
    """Return the test for a header that has all these roles."""
    return lambda cells: set(names) <= set(choices.names(cells))


def refuse_foreign_json(value: Any) -> None:
    """Name the JSON files of other tools, and say how to use them."""
    keys = {key for key, _ in value} if isinstance(value, Pairs) else set()
    calibration = "Read it with qmt.read_calibration"
    for needed, what in {
        ("cals",): f"a calibration of M3's. {calibration}",
        ("single_qubits", "two_qubits"): f"a calibration of Qibocal's. {calibration}",
        ("native_gates",): "the parameters of a Qibolab platform, and holds no counts",
        ("backend_name", "qubits", "gates"): (
            "the properties of an IBM device. Give its backend to ReadoutModel.from_backend"
        ),
        ("id", "program", "backend"): "the description of an IBM job. Give the job's result",
        ("cells", "nbformat"): "a Jupyter notebook. Save its counts as a table",
    }.items():
        if keys.issuperset(needed):
            raise InputError(f"This is {what}.")


def warn_of(doubts: Sequence[str], path: FilePath) -> None:
    """Warn of whatever may have been misread."""
    for doubt in doubts:
        warn(f"{os.fspath(path)}: {doubt}")
