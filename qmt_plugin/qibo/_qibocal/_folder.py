"""What a protocol keeps in its folder: results that ``qmt.load`` opens, and an index of them."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

from qibocal.auto.operation import Data, Results

from qmt_plugin.base._files import decode, parsing, reading, write_atomically
from qmt_plugin.base._types import Group
from qmt_plugin.io.saved._saving import load, save
from qmt_plugin.readout._assignment import as_group
from qmt_plugin.readout._qubits import read_groups


@dataclass
class _Stored:
    """The result for each target's qubits, which targets can share, and the options of the fit."""

    found: dict[Group, Any]
    options: dict[str, Any] = field(default_factory=dict)

    def __getitem__(self, target: object) -> Any:
        return self.found[group_of(target)]

    def __contains__(self, target: object) -> bool:
        return group_of(target) in self.found

    def _write(self, path: Path, stem: str) -> None:
        is_shared = len(set(map(id, self.found.values()))) == 1
        names = {
            group: stem + ("" if is_shared else f"_{_file_name(group)}") + ".qmt.json"
            for group in self.found
        }
        for name, group in {name: group for group, name in names.items()}.items():
            save(self.found[group], path / name)
        files = [{"target": group, "file": name} for group, name in names.items()]
        index = {"files": files, "options": self.options}
        write_atomically(path / f"{stem}.json", json.dumps(index, indent=2).encode())

    @classmethod
    def _read(cls, path: Path, stem: str) -> Self | None:
        if not (path / f"{stem}.json").is_file():
            return None
        with reading(path / f"{stem}.json") as content, parsing("an index of results"):
            index = json.loads(decode(content))
            entries, options = index["files"], dict(index["options"])
            names = {tuple(entry["target"]): Path(entry["file"]).name for entry in entries}
        loaded = {name: load(path / name) for name in set(names.values())}
        return cls({group: loaded[name] for group, name in names.items()}, options)


@dataclass
class Acquired(_Stored, Data):  # type: ignore[misc]
    """The counts of each target, inside their fit by least squares."""

    def save(self, path: Path, filename: str = "data") -> None:
        """Write them to an action's folder."""
        self._write(path, filename)

    @classmethod
    def load(cls, path: Path, filename: str = "data") -> Self | None:
        """Read them, if the folder has any."""
        return cls._read(path, filename)


@dataclass
class Fitted(_Stored, Results):  # type: ignore[misc]
    """The ``ReadoutModel`` or ``TomographyResult`` of each target, as ``results[target]``."""

    def save(self, path: Path, filename: str = "results") -> None:
        """Write them to an action's folder."""
        self._write(path, filename)

    @classmethod
    def load(cls, path: Path, filename: str = "results") -> Self | None:
        """Read them, if the folder has any."""
        return cls._read(path, filename)


def group_of(target: object) -> Group:
    """Return a target's qubits. Qibocal gives one qubit, a list or a tuple."""
    return groups_of([target])[0]


def groups_of(targets: Iterable[object]) -> list[Group]:
    """Return the qubits of each target, and refuse any that is in two."""
    return list(read_groups(map(as_group, targets), "targets", 2**31))


def _file_name(group: Group) -> str:
    return "-".join(quote(str(qubit), safe="").replace("-", "%2D") for qubit in group)
