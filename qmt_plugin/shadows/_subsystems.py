"""The state and the purity of a few qubits."""

from collections.abc import Sequence

import numpy as np

from qmt_plugin._errors import InputError
from qmt_plugin._types import RealArray
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.shadows._corrections import Corrections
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
        self,
        local_povms: Sequence[LocalPOVM],
        records: Records,
        qubits: Sequence[int],
        corrections: Corrections,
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
        terms = Terms(corrections.rescaled(PauliSum(self.letters, np.ones(len(strings)))), singles)
        hits, chances = informative_shots(terms, records)
        self.unmeasured = terms.observable.labels(hits == 0)
        means, variances = term_moments(terms, records)
        means, variances = terms.coefficients * means, terms.coefficients**2 * variances
        self.means, self.variances = np.append(1.0, means), np.append(0.0, variances)
        # The draw of the bases scales each estimate by its hits, which have this relative variance.
        settings, chances = (hits / records.repeats).clip(1), np.nan_to_num(chances, nan=1)
        self._luck = (records.period == 1) * (1 - chances) / settings
        self._unscaled = means * np.where(self._luck, chances * records.units / settings, 1)

    def skew(self) -> float:
        """Return the factor by which a purity's error bar must grow, where few settings hit a term.

        Unlucky bases make both the purity and its error bar too small. So the error bar is that of
        a higher purity which these shots allow, up to that of a pure state.
        """
        squares, total = self._unscaled**2, self.means[1:] @ self.means[1:]
        if not total:
            return 1.0
        spread = 2 * np.sqrt((squares / squares.sum()) ** 2 @ self._luck)
        room = (np.sqrt(len(self.means)) - 1) / total
        return float(np.clip(room, 1, np.hypot(1, 2.5 * spread)))


def term_moments(terms: Terms, records: Records) -> tuple[RealArray, RealArray]:
    """Return the mean of each term, and the variance of that mean."""
    tables = terms.used([joint_povm.local_povms[0].canonical for joint_povm in terms.joint_povms])
    means, scatter = np.zeros((2, len(terms.factors)))
    for setting in range(records.period):
        sums, squares = np.zeros((2, len(terms.factors)))
        for chunk in records.part(slice(setting, None, records.period)).chunks():
            for batch, products in terms.products(terms.look_up(tables, chunk.shots)):
                values = chunk.per_unit(products)
                if chunk.weights is not None:
                    values = values * chunk.weights
                sums[batch] += values.sum(axis=1)
                squares[batch] += np.vecdot(values, values)
        means += sums / records.units
        scatter += squares - sums**2 / records.rounds
    return means, scatter / (max(records.rounds - 1, 1) * records.period * records.units)
