"""Files of counts."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from qmt_plugin._checks import one_of, real_array, require_room, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._files import FilePath, reading
from qmt_plugin._types import IntArray
from qmt_plugin.io._containers import json_value, kind_of, numpy_arrays
from qmt_plugin.io._entries import Entries, json_entries, table_entries
from qmt_plugin.io._labels import match_probes, parse_outcomes, parse_probes
from qmt_plugin.io._numbers import is_number, parse_counts, parse_real
from qmt_plugin.io._saving import is_saved, restore
from qmt_plugin.io._states import archived_probes, read_probes, texts_of
from qmt_plugin.io._table import Cell
from qmt_plugin.probes._intensities import Intensities
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._data import MAX_COUNT, TomographyData

BitOrder: TypeAlias = Literal["qiskit", "qibo"]
BIT_ORDERS: tuple[BitOrder, ...] = get_args(BitOrder)
_MAX_PHOTONS = 1e9


def read_counts(
    path: FilePath,
    *,
    probes: ProbeSet | FilePath | None = None,
    bit_order: BitOrder = "qiskit",
    shots: int | None = None,
    sheet: str | None = None,
) -> TomographyData:
    """Read counts from a text table, an xlsx workbook, JSON or a NumPy archive.

    A long table has the columns ``probe``, ``outcome`` and ``count``. A wide one has ``probe`` and
    one column per outcome. Rows may come in any order, repeated rows add up, and zero counts may be
    left out. The manual lists every layout and spelling.

    Args:
        path: The file. Its content decides how it is read, and not its name.
        probes: The states behind the file's probe labels, or a file of them. Without it, a label
            has one of ``0 1 + - r l``, ``Zp Zm Xp Xm Yp Ym`` or ``H V D A R L`` per qubit.
        bit_order: ``"qiskit"`` if qubit 0 is rightmost in probes and outcomes, or ``"qibo"`` if it
            is leftmost. The labels of given ``probes`` are names, and are not reversed.
        shots: The shots of each probe, if the file holds probabilities.
        sheet: The sheet of a workbook, if several hold counts.

    Raises:
        InputError: If the file is broken or ambiguous. The message names the row.
    """
    mirrored = one_of(bit_order, "bit_order", BIT_ORDERS) == "qibo"
    shots = None if shots is None else whole_number(shots, "shots")
    given = probes if probes is None or isinstance(probes, ProbeSet) else read_probes(probes)
    with reading(path) as content:
        kind = kind_of(content)
        if kind == "numpy":
            entries, given = _archive_entries(numpy_arrays(content), given)
        elif kind == "json" and is_saved(content):
            if mirrored or shots or given:
                raise InputError("A saved file needs no options; leave them out.")
            return _saved_data(restore(content))
        else:
            entries = (
                json_entries(json_value(content))
                if kind == "json"
                else table_entries(content, sheet)
            )
        return _tabulate(entries, given, mirrored, shots)


def _saved_data(saved: Any) -> TomographyData:
    data = getattr(saved, "data", saved)
    if not isinstance(data, TomographyData):
        raise InputError(f"The file holds a {type(saved).__name__}; open it with qmt.load.")
    return data


def _tabulate(
    entries: Entries, probes: ProbeSet | None, mirrored: bool, shots: int | None
) -> TomographyData:
    if entries.coherent:
        if probes is not None or mirrored:
            raise InputError("A table of mean photon numbers takes neither probes nor bit_order.")
        probes, rows = _intensities(entries)
    elif probes is None:
        probes, rows = parse_probes(entries.probes, mirrored)
    else:
        rows = match_probes(entries.probes, probes)
    qubits = None if entries.coherent else probes.num_qubits
    labels, columns = parse_outcomes(entries.outcomes, len(probes), qubits, mirrored)
    values = _counts(entries, np.array(rows), shots)
    totals = np.bincount(rows, values)
    if totals.max() > MAX_COUNT:
        raise InputError(f"A probe has {totals.max():.3g} counts; the limit is {MAX_COUNT:.0e}.")
    counts = np.zeros((len(probes), len(labels)), dtype=np.int64)
    np.add.at(counts, (rows, columns), values)
    return TomographyData(probes, counts, outcome_labels=labels)


def _counts(entries: Entries, rows: IntArray, shots: int | None) -> IntArray:
    """Return each entry's count, from probabilities if the values are those and shots are known."""
    stated = np.array(parse_counts(entries.shots) or [shots or 0] * len(rows), dtype=float)
    if shots and (stated != shots).any():
        raise InputError(f"shots is {shots}, and the file's own column says otherwise.")
    texts = [cell.text for cell in entries.values]
    fractions = all(
        t.endswith("%") or (is_number(t) and float(t.replace(",", ".")) <= 1) for t in texts
    )
    if stated.any() and fractions and stated.max() > np.bincount(rows).max():
        values = np.array([parse_real(cell, "probability") for cell in entries.values])
        sums = np.bincount(rows, values)[rows]
        # Repeated rows are further runs, each of which sums to 1.
        wrong = (values < 0) | (np.abs(sums - np.maximum(1, np.rint(sums))) > 0.02)
        if wrong.any() or stated.max() > MAX_COUNT:
            index = int(wrong.argmax())
            raise entries.values[index].error(
                f"the probabilities of probe {entries.probes[index].text!r} sum to "
                f"{sums[index]:.4g}. They must be at least 0, and sum to 1."
            )
        return np.rint(values * stated).astype(np.int64)
    counts = np.array(parse_counts(entries.values), dtype=np.int64)
    if shots and (np.bincount(rows, counts)[rows] != shots).any():
        raise InputError(
            f"shots is {shots}, but the file holds counts that add up to something else. Leave "
            "shots out, or write percentages with a % sign."
        )
    if (short := np.bincount(rows, counts)[rows] < stated).any():
        index = int(short.argmax())
        raise entries.values[index].error(
            f"the counts of probe {entries.probes[index].text!r} add up to fewer than its "
            f"{stated[index]:.0f} shots. List every outcome, 'no click' included."
        )
    return counts


def _intensities(entries: Entries) -> tuple[Intensities, list[int]]:
    """Return the coherent probes, by their numbers if they have any, and else by intensity."""
    means = [parse_real(cell, "mean photon number") for cell in entries.probes]
    for cell, mean in zip(entries.probes, means, strict=True):
        if not 0 <= mean <= _MAX_PHOTONS:
            raise cell.error(f"the mean photon number {cell.text!r} is not from 0 to 1e9.")
    names = [cell.text for cell in entries.numbers] or [""] * len(means)
    keys = [(len(name), name, mean) for name, mean in zip(names, means, strict=True)]
    position = {key: index for index, key in enumerate(sorted(set(keys)))}
    return Intensities(np.array([key[2] for key in position])), [position[key] for key in keys]


def _archive_entries(
    arrays: Mapping[str, NDArray[Any]], probes: ProbeSet | None
) -> tuple[Entries, ProbeSet | None]:
    """Read ``counts`` beside labels, states or mean photon numbers, and perhaps ``outcomes``."""
    table = arrays.get("counts", arrays.get(""))
    if table is None or table.ndim != 2:
        raise InputError(
            f"The archive has {list(arrays)}; give counts, of shape (probes, outcomes)."
        )
    require_room((table.size, 32), "A table of this size", "Pass it to TomographyData yourself.")
    means = arrays.get("mean_photon_numbers")
    names = next(
        (arrays[n] for n in ("labels", "probes") if n in arrays and arrays[n].ndim == 1), means
    )
    if probes is None and any(
        arrays[n].ndim > 1 for n in ("states", "probes", "kets") if n in arrays
    ):
        probes = archived_probes(arrays)
    if names is None and probes is None:
        raise InputError("The file does not say which probe each row is. Give them with probes=.")
    labels = list(probes.labels if names is None and probes else texts_of(np.asarray(names)))
    numbers = list(map(str, range(table.shape[1])))
    outcomes = texts_of(arrays["outcomes"]) if "outcomes" in arrays else numbers
    if (len(labels), len(outcomes)) != table.shape:
        raise InputError(
            f"counts has shape {table.shape}, but {(len(labels), len(outcomes))} are labelled."
        )
    entries = Entries(coherent=means is not None)
    for (row, column), value in np.ndenumerate(real_array(table, "counts")):
        place = f"counts[{row}, {column}]"
        entries.probes.append(Cell(labels[row], place))
        entries.numbers.append(Cell(str(row), place))
        entries.outcomes.append(Cell(outcomes[column], place))
        entries.values.append(Cell(f"{value:.17e}" if value % 1 else f"{value:.0f}", place))
    return entries, probes
