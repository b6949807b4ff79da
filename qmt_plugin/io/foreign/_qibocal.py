"""Qibocal's output folders and ``calibration.json``, read without Qibocal and without pickles."""

import json
import os
import re
from collections import Counter
from datetime import datetime
from pathlib import Path

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import FilePath, as_path, decode, parsing, reading
from qmt_plugin.base._types import Group
from qmt_plugin.io.foreign._qibocal_actions import OPERATIONS, QUTRITS, Action
from qmt_plugin.readout._assignment import Origin, as_group
from qmt_plugin.readout._published import Published, from_fidelities
from qmt_plugin.readout._qubits import LARGEST_CLUSTER, ordered, read_groups
from qmt_plugin.summaries._summary import first_few

_ACTION, _CALIBRATION, _META = "action.yml", "calibration.json", "meta.json"
_OPERATION = re.compile(r"""^operation:\s*["']?(\w+)""", re.MULTILINE)
_OURS = "qmt_readout_calibration"
_PARTS = {_ACTION, "data.json", "data.npz", "results.json"}
_TOP_PARTS = {_META, "history.json", "index.html", "runcard.yml"}


def qibocal_calibration(content: bytes) -> Published:
    """Read the fidelities in ``calibration.json``. Its mitigation matrix may be a pickle."""
    with parsing("Qibocal's calibration"):
        fidelities = {
            # Qibocal too takes a name for a number where it can.
            int(name) if name.isdecimal() else name: qubit.get("readout", {}).get("fidelity")
            for name, qubit in json.loads(decode(content))["single_qubits"].items()
        }
    return from_fidelities(fidelities, "the readout fidelities in Qibocal's calibration.json")


def refuse_part_of_folder(path: FilePath) -> None:
    """Refuse a file of Qibocal's that means nothing without those beside it."""
    file = as_path(path)
    if (file.name in _PARTS and file.with_name(_ACTION).is_file()) or (
        file.name in _TOP_PARTS and any(file.parent.glob(f"data/*/{_ACTION}"))
    ):
        raise InputError("This is one file of Qibocal's output; give the folder that it is in.")


def qibocal_folder(path: FilePath, targets: object, iq: bool) -> Published:
    """Read the folder of a run, of one of its actions, or of a platform."""
    folder, name = Path(path).expanduser().resolve(), os.fspath(path)
    files, is_action = _action_files(folder), (folder / _ACTION).is_file()
    if not files and targets is None and not iq and (folder / _CALIBRATION).is_file():
        with reading(folder / _CALIBRATION) as content:
            return qibocal_calibration(content)
    operations = {file.parent: _operation(file) for file in files}
    actions = [Action(*pair) for pair in operations.items() if pair[1] in OPERATIONS]
    # A folder that holds both gave the model of its bits before points could be read.
    actions = [action for action in actions if iq or action.operation != QUTRITS] or actions
    if not actions:
        found = f"only {first_few(sorted(set(operations.values())))}" if files else "no action"
        raise InputError(
            f"{name}: The folder holds {found} of Qibocal's. Give the output of one of "
            f"{', '.join(OPERATIONS)}, or a platform's {_CALIBRATION}."
        )
    chosen = _chosen(
        [(action, group) for action in actions for group in action.targets], targets, name
    )
    # Points and bits cannot be in one model.
    iq = iq or any(action.operation == QUTRITS for action, _ in chosen)
    read = Action.points if iq else Action.assignments
    assignments = [found for action, group in chosen for found in read(action, group)]
    used = list(dict.fromkeys(action.operation for action, _ in chosen))
    remarks = (
        [
            "The thresholds were fitted to these same shots, which flatters the flips a little. "
            "The model holds only for a platform that was updated with those thresholds."
        ]
        if "single_shot_classification" in used and not iq
        else []
    )
    remarks += [
        f"The matrix of qubits {first_few(group)} is too large for a cluster. The model has each "
        "qubit's own flips, and averages over any crosstalk."
        for _, group in chosen
        if len(group) > LARGEST_CLUSTER
    ]
    origin = Origin(f"Qibocal's {' and '.join(used)}", tuple(remarks))
    return Published(assignments, origin, *_run(folder.parent.parent if is_action else folder))


def own_model_file(path: FilePath, targets: object) -> Path | None:
    """Return the model that our own protocol left in a folder, if that ran there."""
    operations = {file.parent: _operation(file) for file in _action_files(Path(path).expanduser())}
    readouts = [folder for folder, name in operations.items() if name in (*OPERATIONS, _OURS)]
    if _OURS not in operations.values():
        return None
    if len(readouts) > 1:
        raise InputError(
            f"{os.fspath(path)}: The readout was calibrated in each of "
            f"{first_few([action.name for action in readouts])}. Give the folder of one under "
            "data/."
        )
    if targets is not None:
        raise InputError(f"{_OURS} gives one model of all its targets; leave targets out.")
    return readouts[0] / "data.qmt.json"


def _action_files(folder: Path) -> list[Path]:
    action_file = folder / _ACTION
    return [action_file] if action_file.is_file() else sorted(folder.glob(f"data/*/{_ACTION}"))


def _operation(file: Path) -> str:
    # The folder's name is the user's choice, and says nothing.
    with reading(file) as content:
        if (found := _OPERATION.search(decode(content))) is None:
            raise InputError("The file names no operation, as an action of Qibocal's does.")
    return found[1]


def _chosen(
    measured: list[tuple[Action, Group]], targets: object, name: str
) -> list[tuple[Action, Group]]:
    """Return the targets that were asked for, unless that leaves a choice for some qubit."""
    if targets is not None:
        wanted = read_groups(map(as_group, ordered(targets, "targets")), "targets", 2**31)
        there = list(dict.fromkeys(group for _, group in measured))
        if not wanted or set(wanted) - set(there):
            raise InputError(f"{name}: targets is {wanted}; give some of {first_few(there)}.")
        measured = [(action, group) for action, group in measured if group in wanted]
    [(qubit, times)] = Counter(q for _, group in measured for q in group).most_common(1)
    if times > 1:
        places = [
            f"{list(group)} in {action.folder.name}" for action, group in measured if qubit in group
        ]
        raise InputError(
            f"{name}: Qubit {qubit!r} was calibrated {times} times, as {', '.join(places)}. Give "
            "the folder of one action under data/, or choose with targets=."
        )
    return measured


def _run(folder: Path) -> tuple[str | None, datetime | None]:
    """Return the backend and the start of a run, if its folder says them."""
    if not (folder / _META).is_file():
        return None, None
    with reading(folder / _META) as content, parsing("Qibocal's record of a run"):
        meta = json.loads(decode(content))
        platform, start = meta.get("platform"), meta.get("start_time")
        time = None if start in (None, "None") else datetime.fromisoformat(start)
    return f"qibolab({platform})" if platform else None, time
