"""The names that physicists give to states and bases."""

import numpy as np

from qmt_plugin.base._types import ComplexArray
from qmt_plugin.operators._linalg import projectors, tensor
from qmt_plugin.operators._pauli import EIGENSTATE_LABELS, EIGENSTATES
from qmt_plugin.operators._readout import bloch_axis

_BELL = {"Φ+": [1, 0, 0, 1], "Φ−": [1, 0, 0, -1], "Ψ+": [0, 1, 1, 0], "Ψ−": [0, 1, -1, 0]}
_SAME = 1 - 1e-6


def state_name(state: ComplexArray) -> str | None:
    """Name a pure state that is a product of Pauli eigenstates, or a Bell state."""
    if len(state) == 4:
        for name, ket in _BELL.items():
            if (ket @ state @ ket).real / 2 > _SAME:
                return name
    width, probes, letters = len(state).bit_length() - 1, projectors(EIGENSTATES), []
    if len(state) != 2**width:
        return None
    for qubit in range(width):
        reduced = np.einsum(
            "aibajb->ij", state.reshape([2 ** (width - 1 - qubit), 2, 2**qubit] * 2)
        )
        letters.append(int(np.einsum("pij,ji->p", probes, reduced).real.argmax()))
    if np.vdot(tensor(list(probes[letters])), state).real < _SAME:
        return None
    return "".join(EIGENSTATE_LABELS[letter] for letter in letters[::-1])


def basis_name(effects: ComplexArray, number: int) -> str:
    """Name one qubit's measurement by its axis, if it has one."""
    if len(effects) != 2:
        return f"POVM {number}"
    axis = bloch_axis(effects)
    if abs(axis).max() > _SAME:
        return ("−" if axis.sum() < 0 else "") + "XYZ"[int(abs(axis).argmax())]
    return f"axis ({', '.join(f'{round(part, 2) + 0:g}' for part in axis)})"
