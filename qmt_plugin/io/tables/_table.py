"""The table of records that every format becomes. A column holds each spelling once."""

import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import IntArray

Texts: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]

SPREADSHEET_ERROR = re.compile(r"#[A-Z0-9/¿¡ ]+[?!]|#N/[AVD]|#NV|#+$|Err:\d+|=.+")
_TYPOGRAPHY = str.maketrans(
    {**dict.fromkeys("−–‐", "-"), **dict.fromkeys("\ufeff\u200b\x1a", ""), "’": "'", "‘": "'"}
)
_PLAIN = bytes(range(33, 127)).translate(None, b"'=")
# A dictionary of more spellings than this is slow and large, so they are packed away.
_MOST_SPELLINGS = 2**16


@dataclass(frozen=True, eq=False)
class Places:
    """Where a person finds each row: its number in the file, and how to say that."""

    numbers: NDArray[np.integer[Any]]
    name: Callable[[int], str] = "Row {}".format

    def take(self, rows: NDArray[Any]) -> Self:
        """Return those of some rows."""
        return replace(self, numbers=self.numbers[rows])

    def __getitem__(self, row: int) -> str:
        return self.name(int(self.numbers[row]))


@dataclass(frozen=True, eq=False)
class Column:
    """One cell for each row, as a position in a list of texts.

    Attributes:
        heading: As the file spells it.
        texts: Each occurs in some row. In a long column, one may be listed twice.
        codes: Each row's position in ``texts``.
        places: Where the rows are.
        name: The role that the user assigned, or else the heading's standard form.
        is_assigned: Whether the user assigned it.
    """

    heading: str
    texts: Texts
    codes: NDArray[np.integer[Any]]
    places: Places
    name: str = ""
    is_assigned: bool = False

    @classmethod
    def of(cls, heading: str, cells: Sequence[str], places: Places) -> "Column":
        """Return the column with these cells."""
        coder = Coder()
        coder.add(cells)
        return coder.column(heading, places)

    def take(self, rows: NDArray[Any], places: Places | None = None) -> Self:
        """Return some rows, in any order and as often as they are named."""
        codes, used = self.codes[rows], np.zeros(len(self.texts), dtype=bool)
        used[codes] = True
        codes = codes if used.all() else (used.cumsum(dtype=np.int32) - 1)[codes]
        places = places or self.places.take(rows)
        return replace(self, texts=self.texts[used], codes=codes, places=places)

    @cached_property
    def spellings(self) -> list[str]:
        """The different texts."""
        return list(dict.fromkeys(self.texts.tolist()))

    @cached_property
    def kinds(self) -> IntArray:
        """A number for each row, which is equal where the texts are."""
        return self.mapped(dict(zip(self.spellings, itertools.count())))

    @property
    def is_constant(self) -> bool:
        """Whether every row has the same text."""
        return bool((self.texts == self.texts[:1]).all())

    def mapped(self, values: Mapping[str, Any], dtype: type = np.int32) -> NDArray[Any]:
        """Return the value of each row's text."""
        found: NDArray[Any] = np.fromiter(
            map(values.__getitem__, self.texts), dtype, len(self.texts)
        )
        return found[self.codes]

    def where(self, test: Callable[[str], object]) -> Mask:
        """Tell which rows have a text that passes a test."""
        return np.fromiter(map(bool, map(test, self.texts)), bool, len(self.texts))[self.codes]

    def error(self, cell: int | str, cause: str) -> InputError:
        """Return an error about a row, or about the first one with some text."""
        row = int(self.where(cell.__eq__).argmax()) if isinstance(cell, str) else cell
        return InputError(f"{self.places[row]}: {cause}")

    def __getitem__(self, row: int) -> str:
        return str(self.texts[self.codes[row]])

    def __len__(self) -> int:
        return len(self.codes)


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of equal length.

    Attributes:
        columns: In the file's order.
        notes: Which rows of the file were left out.
        doubts: What may have been misread.
        may_be_shifted: A row in which a blank cell left no trace, if there is one.
        is_headless: Whether the headings were made up, since the file has none.
        has_bare_axes: Whether only their nesting tells the probes from the outcomes.
    """

    columns: Sequence[Column]
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    may_be_shifted: str = ""
    is_headless: bool = False
    has_bare_axes: bool = False

    @classmethod
    def of(cls, cells: Iterable[tuple[str, Sequence[str]]], name: Callable[[int], str]) -> "Table":
        """Return the table with these headings and cells. ``name`` says where a row is."""
        columns = list(cells)
        places = Places(np.arange(len(columns[0][1])), name)
        return cls([Column.of(heading, cells, places) for heading, cells in columns])

    @property
    def names(self) -> list[str]:
        """The name of each column."""
        return [column.name for column in self.columns]

    def column(self, name: str) -> Column | None:
        """Return the column with a name, if there is one."""
        found = [column for column in self.columns if column.name == name]
        if len(found) > 1:
            twins = [column.heading for column in found]
            raise InputError(
                f"The columns {twins} all mean {name}. Say which does, as "
                f"columns={{{twins[0]!r}: {name!r}}}."
            )
        return found[0] if found else None

    def take(self, rows: NDArray[Any]) -> Self:
        """Return some rows."""
        places = self.columns[0].places.take(rows)
        return replace(self, columns=[column.take(rows, places) for column in self.columns])

    def __len__(self) -> int:
        return len(self.columns[0])


class Coder:
    """Collects a column's cells, piece by piece."""

    def __init__(self) -> None:
        self._texts: list[Texts] = []
        self._codes: list[NDArray[np.int32]] = []
        self._size = 0
        self._seen: dict[str, int] = defaultdict(itertools.count().__next__)

    def add(self, cells: Sequence[str], rows: NDArray[Any] | slice = slice(None)) -> None:
        """Append ``cells[rows]``."""
        codes = np.fromiter(map(self._seen.__getitem__, cells), np.int32, len(cells))
        self._codes.append(codes[rows])
        if len(self._seen) > _MOST_SPELLINGS:
            self._pack()

    def add_encoded(self, cells: NDArray[np.bytes_], rows: NDArray[Any]) -> None:
        """Append ``cells[rows]``, which are in UTF-8."""
        if 2 * len(cells) < len(rows) or cells.tobytes().translate(None, b"\0" + _PLAIN):
            self.add(list(map(bytes.decode, cells.tolist())), rows)
            return
        # These cells are too seldom equal to be worth looking up.
        self._codes.append((rows + (self._size + len(self._seen))).astype(np.int32))
        self._pack(cells)

    def column(self, heading: str, places: Places) -> Column:
        """Return all cells so far."""
        self._pack()
        texts, end = np.empty(self._size, dtype="T"), self._size
        while self._texts:
            piece = self._texts.pop()
            texts[end - len(piece) : end] = piece
            end -= len(piece)
        codes, self._codes = np.concatenate([np.zeros(0, np.int32), *self._codes]), []
        return Column(heading, texts, codes, places)

    def _pack(self, *further: Texts) -> None:
        texts = list(self._seen)
        if "".join(texts).encode(errors="surrogatepass").translate(None, _PLAIN):
            texts = list(map(clean, texts))
        self._texts += [np.array(texts, dtype="T"), *further]
        self._size += len(texts) + sum(map(len, further))
        self._seen = defaultdict(itertools.count(self._size).__next__)


def clean(cell: str) -> str:
    """Undo typography, and the tricks that make a spreadsheet keep a cell as text."""
    if not cell.isascii() or "\x1a" in cell:
        cell = cell.encode(errors="replace").decode()
        cell = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.strip("'") if cell.startswith("'") else cell


def follows(values: NDArray[Any], keys: NDArray[Any]) -> bool:
    """Tell whether rows with equal keys have equal values."""
    seen = np.empty(int(keys.max()) + 1, dtype=values.dtype)
    seen[keys] = values
    return bool((seen[keys] == values).all())
