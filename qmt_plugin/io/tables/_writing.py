"""Tables of counts that a spreadsheet cannot spoil."""

import csv
import io
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from qmt_plugin.base._checks import instance_of
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import FilePath, as_path, write_atomically
from qmt_plugin.io.tables._labels import AXIS_LABELS, positioned
from qmt_plugin.io.tables._numbers import number_text
from qmt_plugin.io.tables._probe_labels import ListedProbes, parse_probes
from qmt_plugin.io.tables._sparse_data import SparseData
from qmt_plugin.io.tables._table import Column, Places
from qmt_plugin.operators._outcomes import bit_count, default_labels
from qmt_plugin.probes._intensities import Intensities
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._data import TomographyData

_MAX_SHEET_ROWS = 2**20


def write_counts(data: TomographyData, path: FilePath) -> None:
    """Write a long table, as xlsx or TSV if the name ends so, and otherwise as CSV.

    No cell looks like a formula, a date or a number with leading zeros: Pauli probes are written as
    ``ZpXm``, bit strings as ``0b01``, and other labels as kets. ``read_counts`` reads it back
    equal, given ``probes=`` if those were neither Pauli, tetrahedral nor coherent probes.

    Example:
        >>> from pathlib import Path
        >>> data = qmt.TomographyData(qmt.probes.pauli(1), [[98, 2], [5, 95]] + 4 * [[50, 50]])
        >>> qmt.write_counts(data, "counts.csv")
        >>> Path("counts.csv").read_text().split()[:4]
        ['probe,outcome,count', 'Zp,0b0,98', 'Zp,0b1,2', 'Zm,0b0,5']
    """
    instance_of(data, "data", TomographyData)
    rows = _listed_rows(data) or _all_rows(data)
    suffix = as_path(path).suffix.lower()
    if suffix == ".xlsx":
        write_atomically(path, _workbook(rows))
        return
    text = io.StringIO()
    csv.writer(text, delimiter="\t" if suffix == ".tsv" else ",").writerows(rows)
    write_atomically(path, text.getvalue().encode())


def _listed_rows(data: TomographyData) -> list[list[object]]:
    """Return only the entries that a wide register's file listed, or none for other data."""
    if not isinstance(data, SparseData) or not data._listed_probes.size:
        return []
    probes, outcomes = data._listed_probes, data._listed_outcomes
    if not outcomes.are_bits or not set("".join(probes.labels)) <= set(AXIS_LABELS):
        return []
    cells = _in_order(list(map(_by_axis, probes.labels)), probes.labels)
    entries = probes.rows.tolist(), outcomes.columns.tolist(), data._listed_counts.tolist()
    return [
        ["probe", "outcome", "count"],
        *([cells[i], f"0b{outcomes.labels[j]}", n] for i, j, n in zip(*entries, strict=True)),
    ]


def _in_order(cells: list[str], labels: Sequence[str]) -> list[str]:
    """Add their positions to Pauli probes that a reader would sort otherwise."""
    is_sorted = list(_named(cells).labels) == list(labels)
    return cells if is_sorted else [positioned(*pair) for pair in enumerate(cells)]


def _all_rows(data: TomographyData) -> list[list[object]]:
    header: list[object] = ["probe", "outcome", "count"]
    probes: list[list[object]] = [[label] for label in _probe_cells(data.probes)]
    if isinstance(data.probes, Intensities):
        header.insert(1, "mean_photon_number")
        # A workbook would round the last digit of a number.
        means = map(number_text, data.probes.mean_photon_numbers.tolist())
        probes = [list(pair) for pair in enumerate(means)]
    outcomes = _outcome_cells(data.outcome_labels, isinstance(data.probes, Intensities))
    stated: dict[str, object] = {"sampling": "random"} if data.sampling == "random" else {}
    stated |= {"adapted_from": data.adapted_from} if data.adapted_from else {}
    header += stated
    rows = [
        [*probe, outcome, count, *stated.values()]
        for probe, counts in zip(probes, data.counts.tolist(), strict=True)
        for outcome, count in zip(outcomes, counts, strict=True)
    ]
    return [header, *rows]


def _probe_cells(probes: ProbeSet) -> list[str]:
    labels = probes.labels
    for letters, spell in ((AXIS_LABELS, _by_axis), ("abcd", "|{}>".format)):
        if all(_is_of_family(factor, letters, spell) for factor in probes.factors):
            cells = list(map(spell, labels))
            if letters is AXIS_LABELS:
                return _in_order(cells, labels)
            if tuple(_named(cells).labels) == labels:
                return cells
    # The mark keeps a label that only looks like a Pauli probe from being read as one.
    marked = [positioned(index, f"#{label}") for index, label in enumerate(labels)]
    plain = [f"|#{label}>" for label in labels]
    return plain if all(map(str.endswith, marked, (label[1:] for label in plain))) else marked


def _by_axis(label: str) -> str:
    return "".join(map(AXIS_LABELS.__getitem__, label))


def _named(cells: Sequence[str]) -> ListedProbes:
    return parse_probes(Column.of("", cells, Places(np.arange(len(cells)))), None, mirrored=False)


def _is_of_family(probes: ProbeSet, letters: Iterable[str], spell: Callable[[str], str]) -> bool:
    """Tell whether the states are those that a reader takes their labels for."""
    width = None if isinstance(probes, Intensities) else probes.num_qubits
    if not all(len(label) == width and set(label) <= set(letters) for label in probes.labels):
        return False
    named = _named(list(map(spell, probes.labels)))
    return bool(np.allclose(named.build().states[named.rows], probes.states, rtol=0, atol=1e-12))


def _outcome_cells(labels: tuple[str, ...], is_coherent: bool) -> list[str]:
    bits = bit_count(len(labels))
    if bits and labels == default_labels(len(labels)):
        return [f"0b{label}" for label in labels]
    are_numbers = len(labels) > 2 and labels == tuple(map(str, range(len(labels))))
    if are_numbers and (is_coherent or not bits):
        return list(labels)
    return [positioned(*pair) for pair in enumerate(labels)]


def _workbook(rows: list[list[object]]) -> bytes:
    from openpyxl import Workbook

    if len(rows) > _MAX_SHEET_ROWS:
        raise InputError(f"{len(rows):,} rows do not fit on a sheet. Write a CSV file.")
    book, stream = Workbook(), io.BytesIO()
    sheet = book.active
    for row in rows:
        sheet.append(row)
    book.save(stream)
    return stream.getvalue()
