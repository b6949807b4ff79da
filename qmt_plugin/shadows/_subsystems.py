"""The state and the purity of a few qubits."""

from collections.abc import Sequence

import numpy as np

from qmt_plugin._errors import InputError
from qmt_plugin._types import RealArray
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.shadows._coverage import informative_shots
from qmt_plugin.shadows._local_povm import JointPOVM, LocalPOVM
from qmt_plugin.shadows._records import Records
from qmt_plugin.shadows._terms import Terms

MAX_QUBITS = 7


class Subsystem:
    """Canonical estimates of all Pauli strings on some qubits.

    Attributes:
        letters: The strings, over all measured qubits. The identity comes first.
        means: Their estimates.
        variances: The variance of each estimate.
        unmeasured: The labels of those that no shot measured.
    """

    def __init__(
        self, local_povms: Sequence[LocalPOVM], records: Records, qubits: Sequence[int]
    ) -> None:
        if len(qubits) > MAX_QUBITS:
            raise InputError(
                f"{len(qubits)} qubits have {4 ** len(qubits)} Pauli strings, and the limit is "
                f"{MAX_QUBITS} qubits. Choose a smaller subsystem, or estimate observables."
            )
        strings = np.arange(4 ** len(qubits))[:, None]
        self.letters = np.zeros(
            (len(strings), sum(len(s.qubits) for s in local_povms)), dtype=np.uint8
        )
        self.letters[:, qubits] = strings >> 2 * np.arange(len(qubits)) & 3
        singles = [JointPOVM.over(local_povms, [member]) for member in range(len(local_povms))]
        terms = Terms(PauliSum(self.letters, np.ones(len(strings))), singles)
        hits, _ = informative_shots(terms, records)
        self.unmeasured = terms.observable.labels(hits == 0)
        means, variances = _moments(terms, records)
        self.means, self.variances = np.append(1.0, means), np.append(0.0, variances)


def _moments(terms: Terms, records: Records) -> tuple[RealArray, RealArray]:
    """Return the mean of each term, and the variance of that mean."""
    tables = terms.used([joint_povm.local_povms[0].canonical for joint_povm in terms.joint_povms])
    means, scatter = np.zeros((2, len(terms.factors)))
    for setting in range(records.period):
        sums, squares = np.zeros((2, len(terms.factors)))
        for chunk in records.part(slice(setting, None, records.period)).chunks():
            for batch, products in terms.products(terms.look_up(tables, chunk.shots)):
                values = chunk.per_unit(products)
                sums[batch] += values.sum(axis=1)
                squares[batch] += np.vecdot(values, values)
        means += sums / records.units
        scatter += squares - sums**2 / records.rounds
    return means, scatter / (max(records.rounds - 1, 1) * records.period * records.units)
