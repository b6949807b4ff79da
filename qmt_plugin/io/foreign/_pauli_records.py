"""Shadow records in the text format of Huang, Kueng and Preskill.

The first line is the number of qubits. Each further one is a shot, with a Pauli letter and an
eigenvalue for each qubit, qubit 0 first.
"""

import re

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.io.tables._kinds import text_stream

_START = re.compile(r"\s*([0-9]{1,5})[\s,;]*\n\s*[XYZ][ \t,;]+[+-]?[01]\b", re.IGNORECASE)
_BLOCK = 2**22


def is_pauli_records(content: bytes) -> bool:
    """Tell whether text begins like such records."""
    return _START.match(text_stream(content).read(4096)) is not None


def pauli_records(content: bytes) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
    """Return the bases and the bits, of shape ``(shots, qubits)``."""
    stream, done, parts = text_stream(content), 1, []
    while not (first := stream.readline().strip(" \t\n,;")):
        done += 1
    width = int(first.strip())
    while block := stream.read(_BLOCK) + stream.readline():
        if (cells := _cells(block, width)) is None:
            lines = enumerate(block.split("\n"), done + 1)
            number = next((k for k, line in lines if _cells(line, width) is None), done + 1)
            raise InputError(
                f"Row {number} is not a Pauli letter and an eigenvalue, 1 or -1, for each of "
                f"{width} qubits."
            )
        parts.append(cells)
        done += block.count("\n")
    cells = np.concatenate(parts)
    return cells[..., 0] - ord("X"), (cells[..., 1] == ord("M")).view(np.uint8)


def _cells(lines: str, width: int) -> NDArray[np.uint8] | None:
    """Return the letter and the sign of each qubit in each shot, if that is all there is."""
    text = lines.upper().replace("−", "-").encode(errors="replace").translate(None, b" \t,;")
    rows = text.replace(b"-1", b"M").replace(b"+1", b"1").split()
    if b"M" in text or set(map(len, rows)) - {2 * width} or not width:
        return None
    cells = np.frombuffer(b"".join(rows), np.uint8).reshape(-1, width, 2)
    are_letters = (cells[..., 0] - np.uint8(ord("X")) < 3).all()
    return cells if are_letters and np.isin(cells[..., 1], list(b"1M")).all() else None
