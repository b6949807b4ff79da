"""Readout calibrations that other tools wrote."""

import json
import os
import re
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from qmt_plugin.base._checks import flag, instance_of, one_of
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._files import FilePath, decode, parsing, reading
from qmt_plugin.base._types import Qubit
from qmt_plugin.io._counts import BIT_ORDERS, BitOrder, named_qubits, read_counts
from qmt_plugin.io._points import points_in
from qmt_plugin.io.foreign._qibocal import (
    own_model_file,
    qibocal_calibration,
    qibocal_folder,
    refuse_part_of_folder,
)
from qmt_plugin.io.saved._saving import is_saved, load, restore
from qmt_plugin.io.tables._entries import ROLES
from qmt_plugin.io.tables._kinds import kind_of, unpacked
from qmt_plugin.io.tables._roles import Choices, Columns, Where
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.readout._assignment import Assignment, Origin, read_assignments
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._published import Published
from qmt_plugin.summaries._summary import first_few

# The key of M3's matrices, or the bare list of them that its first releases wrote.
_M3 = re.compile(r'"cals"\s*:|\A\s*\[\s*(null|\[\s*\[)')
_QIBOCAL = re.compile(r'"single_qubits"\s*:\s*\{')


def read_calibration(
    path: FilePath,
    *,
    targets: Iterable[Qubit | Sequence[Qubit]] | None = None,
    iq: bool = False,
    physical_qubits: Iterable[Qubit] | None = None,
    probes: ProbeSet | FilePath | None = None,
    bit_order: BitOrder = "qiskit",
    shots: int | None = None,
    sheet: str | None = None,
    columns: Columns | None = None,
    where: Where | None = None,
) -> ReadoutModel:
    """Read another tool's readout calibration. Nothing in it is ever run.

    The models from M3 and from Qibocal's own protocols know nothing of tilts.

    Args:
        path: M3's calibration file; Qibocal's output folder, one action's folder in it, or its
            ``calibration.json``; or counts by probe, in a file that ``read_counts`` takes; or IQ
            points, as a table with ``state``, ``i`` and ``q``, as arrays, or as a kerneled result.
        targets: Those to take from Qibocal's output, as in its runcard: a qubit, or a list of them
            for a mitigation matrix. The default is all.
        iq: Whether to take the IQ points from Qibocal's output, and not its threshold. Those of
            ``qutrit_classification`` always are.
        physical_qubits: For counts, the qubit behind each clbit, from clbit 0. The default is
            what a column ``qubit`` says, or else 0, 1, and so on.
        probes: For counts, as in ``read_counts``.
        bit_order: Likewise.
        shots: Likewise.
        sheet: Likewise.
        columns: Likewise.
        where: Likewise.

    Raises:
        InputError: The file is broken or of another kind, or it calibrates a qubit twice.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("m3.json").write_text('{"cals": [[[0.9, 0.2], [0.1, 0.8]]], "shots": 1000}')
        >>> model = qmt.read_calibration("m3.json")
        >>> print(model.expectation_value({"0": 900, "1": 100}, "Z", [0]))
        1.000 ± 0.039
    """
    options = {"probes": probes, "shots": shots, "sheet": sheet, "columns": columns, "where": where}
    options = {name: value for name, value in options.items() if value is not None}
    if one_of(bit_order, "bit_order", BIT_ORDERS) != "qiskit":
        options["bit_order"] = bit_order
    if options or physical_qubits is not None:
        if targets is not None or flag(iq, "iq"):
            raise InputError("targets and iq are for Qibocal's output, and the rest for counts.")
        return _of_counts(path, physical_qubits, options)
    if _is_folder(path):
        if (model_file := own_model_file(path, targets)) is not None:
            return instance_of(load(model_file), f"The content of {model_file}", ReadoutModel)
        found = qibocal_folder(path, targets, flag(iq, "iq"))
        return ReadoutModel._assigned(found)._with_doubts()
    with reading(path) as content:
        refuse_part_of_folder(path)
        if targets is not None:
            raise InputError("targets chooses among those in Qibocal's folders; leave it out.")
        if (other := _of_json(content)) is not None:
            return ReadoutModel._assigned(other)
        if (points := points_in(plain := unpacked(content), kind_of(plain))) is not None:
            return ReadoutModel.from_iq(points)
        if flag(iq, "iq"):
            raise InputError("This file holds no IQ points; leave iq out.")
    return _of_counts(path, None, {})


def _of_counts(
    path: FilePath, qubits: Iterable[Qubit] | None, options: dict[str, Any]
) -> ReadoutModel:
    """Return the model of a file of counts, whose rows may be of one qubit after another."""
    choices = Choices.of(options.get("columns"), options.get("where"), ROLES)
    heading, cells = named_qubits(path, options.get("sheet"), choices)
    if not cells or qubits is not None:
        return ReadoutModel.from_counts(read_counts(path, **options), qubits)
    wanted = ({**(options.get("where") or {}), heading: cell} for cell in cells)
    parts = [read_counts(path, **{**options, "where": selection}) for selection in wanted]
    if any(part._qubit is None for part in parts):
        raise InputError(
            f"The column {heading!r} holds {first_few(cells)}, and probes are on several qubits. "
            "Say which is behind each clbit, from clbit 0, as physical_qubits=[3, 5]."
        )
    if len({part._qubit for part in parts}) < len(parts):
        raise InputError(
            f"The column {heading!r} spells one qubit in two ways, among {first_few(cells)}. Make "
            "them the same to add their counts up."
        )
    models = [*map(ReadoutModel.from_counts, parts)]
    if len(models) == 1:
        return models[0]
    if any(model._knows_tilts for model in models):
        warn(
            "The qubits in this file were probed apart, and their model holds only the flips. For "
            f"one qubit's tilt too, give where={{{heading!r}: {cells[0]!r}}}."
        )
    return ReadoutModel._assigned(Published([*map(_flips_of, models)], Origin("counts by qubit")))


def _flips_of(model: ReadoutModel) -> Assignment:
    (cluster,) = model._clusters
    known = getattr(cluster, "assignment", None)
    return known or Assignment(cluster.qubits, cluster.frequencies[:2].T, cluster.shots[:2])


def _is_folder(path: FilePath) -> bool:
    try:
        return (
            isinstance(path, str | os.PathLike) and path != "" and Path(path).expanduser().is_dir()
        )
    except OSError:
        # Reading it will say what is wrong.
        return False


def _of_json(content: bytes) -> Published | None:
    """Return the calibration in a file, or ``None`` if it may hold counts."""
    try:
        text = decode(content).lstrip()
    except InputError:
        return None
    if not text.startswith(("{", "[")):
        return None
    if is_saved(content):
        raise InputError(
            f"The file holds a {type(restore(content)).__name__} that qmt.save wrote; open it "
            "with qmt.load."
        )
    if _QIBOCAL.search(text):
        return qibocal_calibration(content)
    return _m3(text) if _M3.search(text) else None


def _m3(text: str) -> Published:
    with parsing("a calibration of M3"):
        document = json.loads(text)
        fields = document if isinstance(document, dict) else {"cals": document}
        if not isinstance(fields["cals"], list):
            raise InputError("M3's cals must be a list, with a matrix or null for each qubit.")
        matrices = {
            qubit: matrix for qubit, matrix in enumerate(fields["cals"]) if matrix is not None
        }
        stamp = fields.get("timestamp")
        time = None if stamp is None else datetime.fromisoformat(stamp)
    if not matrices:
        raise InputError("M3 calibrated no qubit in this file; run its cals_from_system first.")
    # By each of M3's methods, a qubit is prepared in 0, and in 1, so many times.
    assignments = read_assignments(matrices, fields.get("shots"))
    return Published(assignments, Origin("a calibration file of M3"), fields.get("backend"), time)
