"""Pauli terms, grouped so that each group is read in one circuit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.operators._observables import PauliSum

_Z = 3


@dataclass(frozen=True, eq=False)
class CommutingGroups:
    """The terms of some observables, in groups that commute qubit by qubit.

    Attributes:
        bases: 0, 1, 2 for X, Y, Z, of shape ``(groups, clbits)``.
        parts: For each observable, its terms in each group that has any, as strings of I and Z.
    """

    bases: NDArray[np.uint8]
    parts: list[dict[int, PauliSum]]

    @classmethod
    def of(cls, observables: Sequence[PauliSum], num_clbits: int) -> Self:
        """Group the terms, longest first. Clbits beyond the observables' qubits are read in Z."""
        letters = np.vstack([one.letters for one in observables])
        letters = np.pad(letters, ((0, 0), (0, num_clbits - letters.shape[1])))
        strings, kinds = np.unique(letters, axis=0, return_inverse=True)
        bases = np.zeros((len(strings) + 1, num_clbits), dtype=np.uint8)
        homes = np.zeros(len(strings), dtype=np.intp)
        used = 1
        for term in np.argsort(-np.count_nonzero(strings, axis=1), kind="stable"):
            acts = np.flatnonzero(strings[term])
            # The group after the last is still empty, so one always fits.
            taken = bases[: used + 1, acts]
            homes[term] = home = (
                ((taken == 0) | (taken == strings[term, acts])).all(axis=1).argmax()
            )
            bases[home, acts] = strings[term, acts]
            used = max(used, int(home) + 1)

        cuts = np.cumsum([len(one.letters) for one in observables])[:-1]
        diagonals = np.split((letters > 0).astype(np.uint8) * _Z, cuts)
        places = np.split(homes[kinds.ravel()], cuts)
        parts = [
            {g: PauliSum(z[at == g], one.coefficients[at == g]) for g in np.unique(at).tolist()}
            for one, z, at in zip(observables, diagonals, places, strict=True)
        ]
        return cls(np.where(bases[:used] == 0, _Z, bases[:used]) - 1, parts)
