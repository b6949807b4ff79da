"""JSON, NumPy archives and workbooks, opened without running anything that is in them."""

import io
import json
import warnings
import zipfile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._checks import MAX_ARRAY_BYTES
from qmt_plugin._errors import InputError
from qmt_plugin._files import decode, parsing

_MAX_SHEET_CELLS = 5 * 10**7


class Pairs(tuple[tuple[str, Any], ...]):
    """A JSON object as its pairs, so that a repeated key is not lost."""


def kind_of(content: bytes) -> str:
    """Tell ``"numpy"``, ``"workbook"``, ``"json"`` and ``"text"`` apart by content."""
    if content.startswith(b"\x93NUMPY"):
        return "numpy"
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old or an encrypted Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        with parsing("a zip archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_ARRAY_BYTES:
                raise InputError(f"The file unpacks to over {MAX_ARRAY_BYTES >> 30} GiB.")
            return "numpy" if archive.namelist()[0].endswith(".npy") else "workbook"
    start = "".join(decode(content).lstrip("\ufeff \t\r\n")[:200].split())
    return "json" if start.startswith(("{", "[{", "[[", "[]")) else "text"


def json_value(content: bytes) -> Any:
    """Return the JSON in a file, with objects as ``Pairs``. One value per line makes a list."""
    text, decoder, values = decode(content).strip(), json.JSONDecoder(object_pairs_hook=Pairs), []
    with parsing("JSON"):
        end = 0
        while end < len(text):
            value, end = decoder.raw_decode(text, end)
            values.append(value)
            while text[end : end + 1].isspace():
                end += 1
    return values[0] if len(values) == 1 else values


def numpy_arrays(content: bytes) -> dict[str, NDArray[Any]]:
    """Return an archive's arrays by their lower-case names. A lone array is named ``""``."""
    with parsing("a NumPy file of plain arrays"):
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"": loaded}
        return {name.lower(): np.asarray(loaded[name]) for name in loaded.files}


def sheets(content: bytes) -> dict[str, list[list[str]]]:
    """Return the cells of each sheet as text. A formula gives its last value, or else itself."""
    from openpyxl import load_workbook

    with parsing("an xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        values, formulas = (
            load_workbook(io.BytesIO(content), read_only=True, data_only=computed).worksheets
            for computed in (True, False)
        )
        return {
            sheet.title: _cells(sheet, typed) for sheet, typed in zip(values, formulas, strict=True)
        }


def _cells(values: Any, formulas: Any) -> list[list[str]]:
    # The stated size of a sheet is often wrong.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows, size = [], 0
    for computed, typed in zip(values.values, formulas.values, strict=True):
        size += 1 + len(computed)
        if size > _MAX_SHEET_CELLS:
            raise InputError(f"Sheet {values.title!r} has over {_MAX_SHEET_CELLS:.0e} cells.")
        cells = (b if a is None else a for a, b in zip(computed, typed, strict=True))
        rows.append(["" if cell is None else str(cell) for cell in cells])
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) if any(row) else [] for row in rows]
