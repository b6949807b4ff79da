"""The state of a few qubits, as the means of all their Pauli strings."""

from collections.abc import Sequence

import numpy as np

from qmt_plugin._errors import InputError
from qmt_plugin._types import Bits, RealArray
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.shadows._corrections import Corrections
from qmt_plugin.shadows._coverage import informative_shots
from qmt_plugin.shadows._fixed import FixedRecords
from qmt_plugin.shadows._local_povm import JointPOVM, LocalPOVM
from qmt_plugin.shadows._records import Records
from qmt_plugin.shadows._terms import Terms, term_means

_MOST_QUBITS = 7


def all_strings(qubits: Sequence[int], width: int) -> Bits:
    """Return all Pauli strings on some of ``width`` qubits. The identity comes first."""
    if len(qubits) > _MOST_QUBITS:
        raise InputError(
            f"{len(qubits)} qubits have {4 ** len(qubits)} Pauli strings, and the limit is "
            f"{_MOST_QUBITS} qubits. Choose a smaller subsystem, or estimate observables."
        )
    letters = np.zeros((4 ** len(qubits), width), dtype=np.uint8)
    letters[:, qubits] = np.arange(len(letters))[:, None] >> 2 * np.arange(len(qubits)) & 3
    return letters


def fixed_means(records: FixedRecords, letters: Bits) -> tuple[RealArray, list[str]]:
    """As ``random_means``, from chosen settings."""
    means, unknown = records.string_means(letters[1:])
    return np.append(1.0, means), PauliSum(letters[1:], means).labels(unknown > 0.05)


def random_means(
    local_povms: Sequence[LocalPOVM], records: Records, letters: Bits, corrections: Corrections
) -> tuple[RealArray, list[str]]:
    """Return the canonical estimates of ``all_strings``, and the labels that no shot measured."""
    singles = JointPOVM.singles(local_povms)
    terms = Terms(corrections.rescaled(PauliSum(letters, np.ones(len(letters)))), singles)
    hits, _ = informative_shots(terms, records)
    means = terms.coefficients * term_means(terms, records)
    return np.append(1.0, means), terms.observable.labels(hits == 0)
