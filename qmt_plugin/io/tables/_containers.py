"""JSON and NumPy archives, opened without running anything that is in them."""

import io
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._files import decode, parsing
from qmt_plugin.io.tables._numbers import number_text
from qmt_plugin.io.tables._table import Column, Places


class Pairs(tuple[tuple[str, Any], ...]):
    """A JSON object as its pairs, so that a repeated key is not lost."""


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


def text_of(value: object) -> str:
    """Return a value from JSON or from an array as a cell."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, float):
        return number_text(value)
    return "" if value is None else str(value)


def texts_of(array: NDArray[Any]) -> list[str]:
    """Return an archive's labels as strings."""
    items = array.ravel().tolist()
    return [text_of(item) if isinstance(item, bytes) else str(item) for item in items]


def array_column(heading: str, array: NDArray[Any], places: Places) -> Column:
    """Return the column with one entry of an array in each row, or with one slice of it."""
    if array.ndim > 1:
        return Column.of(heading, [row.tobytes().hex() for row in array], places)
    values, codes = np.unique(array, return_inverse=True)
    spelled = Column.of(heading, list(map(text_of, values.tolist())), places)
    return spelled.take(codes, places)


def further_columns(
    arrays: Mapping[str, NDArray[Any]], used: Sequence[str], rows: int, name: Callable[[int], str]
) -> list[Column]:
    """Return an archive's other arrays that have an entry for each row, or one for all."""
    places = Places(np.arange(rows), name)
    whole = {
        heading: np.repeat(array, rows) if array.size == 1 else array
        for heading, array in arrays.items()
        if heading not in used and (array.size == 1 or array.shape[:1] == (rows,))
    }
    with parsing("an archive of plain arrays"):
        return [array_column(heading, array, places) for heading, array in whole.items()]


def archived_columns(arrays: Mapping[str, NDArray[Any]]) -> list[Column]:
    """Return the columns of an archive that has one array for each."""
    rows = max((len(array) for array in arrays.values() if array.ndim == 1), default=0)
    return further_columns(arrays, (), rows, "Entry {}".format) if rows else []
