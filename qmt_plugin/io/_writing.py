"""Tables of counts that a spreadsheet cannot spoil."""

import csv
import io

import numpy as np

from qmt_plugin._checks import instance_of
from qmt_plugin._errors import InputError
from qmt_plugin._files import FilePath, as_path, write_atomically
from qmt_plugin.io._labels import AXIS_LABELS, is_probe, parse_probes
from qmt_plugin.io._table import Cell
from qmt_plugin.operators._outcomes import bit_count, default_labels
from qmt_plugin.probes._intensities import Intensities
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._data import TomographyData

_MAX_SHEET_ROWS = 2**20


def write_counts(data: TomographyData, path: FilePath) -> None:
    """Write a long table, as xlsx or TSV if the name ends so, and otherwise as CSV.

    No cell looks like a formula, a date or a number with leading zeros: Pauli probes are written as
    ``ZpXm``, bit strings as ``0b01``, and other labels as ``|label>``. ``read_counts`` reads it
    back, given ``probes=`` if those were not Pauli probes. Only ``save`` keeps everything.
    """
    instance_of(data, "data", TomographyData)
    header: list[object] = ["probe", "outcome", "count"]
    probes: list[list[object]] = [[label] for label in _probe_cells(data.probes)]
    if isinstance(data.probes, Intensities):
        header.insert(1, "mean_photon_number")
        probes = [list(pair) for pair in enumerate(data.probes.mean_photon_numbers.tolist())]
    outcomes = _outcome_cells(data.outcome_labels)
    rows = [
        [*probe, outcome, count]
        for probe, counts in zip(probes, data.counts.tolist(), strict=True)
        for outcome, count in zip(outcomes, counts, strict=True)
    ]
    suffix = as_path(path).suffix.lower()
    if suffix == ".xlsx":
        write_atomically(path, _workbook([header, *rows]))
        return
    text = io.StringIO()
    csv.writer(text, delimiter="\t" if suffix == ".tsv" else ",").writerows([header, *rows])
    # Without the mark, Excel reads other letters than ASCII in a legacy code page.
    write_atomically(
        path, text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")
    )


def _probe_cells(probes: ProbeSet) -> list[str]:
    if not isinstance(probes, Intensities) and all(map(_is_pauli, probes.factors)):
        return ["".join(map(AXIS_LABELS.__getitem__, label)) for label in probes.labels]
    # A label that only looks like a Pauli probe must not be read back as one.
    mark = "#" if any(map(is_probe, probes.labels)) else ""
    return [f"|{mark}{label}>" for label in probes.labels]


def _is_pauli(probes: ProbeSet) -> bool:
    if not all(len(x) == probes.num_qubits and set(x) <= set(AXIS_LABELS) for x in probes.labels):
        return False
    named, rows = parse_probes([Cell(label, "") for label in probes.labels], mirrored=False)
    return bool(np.allclose(named.states[rows], probes.states, rtol=0, atol=1e-12))


def _outcome_cells(labels: tuple[str, ...]) -> list[str]:
    if bit_count(len(labels)) and labels == default_labels(len(labels)):
        return [f"0b{label}" for label in labels]
    if labels == tuple(map(str, range(len(labels)))):
        return list(labels)
    mark = "" if all(label[:1].isalpha() for label in labels) else "#"
    return [f"|{mark}{label}>" for label in labels]


def _workbook(rows: list[list[object]]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.utils.exceptions import IllegalCharacterError

    if len(rows) > _MAX_SHEET_ROWS:
        raise InputError(f"{len(rows):,} rows do not fit on a sheet. Write a CSV file.")
    book, stream = Workbook(), io.BytesIO()
    sheet = book.active
    try:
        for row in rows:
            sheet.append(row)
    except IllegalCharacterError as error:
        raise InputError(f"A workbook cannot hold a label's control characters: {error}") from error
    book.save(stream)
    return stream.getvalue()
