"""The state and the purity of a few qubits."""

from collections.abc import Sequence

import numpy as np

from qmt_plugin._errors import InputError
from qmt_plugin._types import Bits
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.shadows._corrections import Corrections
from qmt_plugin.shadows._coverage import informative_shots
from qmt_plugin.shadows._fixed import FixedRecords
from qmt_plugin.shadows._local_povm import JointPOVM, LocalPOVM
from qmt_plugin.shadows._records import Records
from qmt_plugin.shadows._terms import Terms, term_moments

MAX_QUBITS = 7


def all_strings(qubits: Sequence[int], width: int) -> Bits:
    """Return all Pauli strings on some of ``width`` qubits. The identity comes first."""
    if len(qubits) > MAX_QUBITS:
        raise InputError(
            f"{len(qubits)} qubits have {4 ** len(qubits)} Pauli strings, and the limit is "
            f"{MAX_QUBITS} qubits. Choose a smaller subsystem, or estimate observables."
        )
    letters = np.zeros((4 ** len(qubits), width), dtype=np.uint8)
    letters[:, qubits] = np.arange(len(letters))[:, None] >> 2 * np.arange(len(qubits)) & 3
    return letters


class FixedSubsystem:
    """As ``RandomSubsystem``, from chosen settings."""

    def __init__(self, records: FixedRecords, letters: Bits) -> None:
        means, variances, self._unknown = records.string_moments(letters[1:])
        self.letters = letters
        self.means, self.variances = np.append(1.0, means), np.append(0.0, variances)
        self.unmeasured = PauliSum(letters[1:], means).labels(self._unknown > 0.05)

    def purity_error(self, linear: float) -> float:
        """Return a purity's error bar, from that of its linear part."""
        dim = np.sqrt(len(self.means))
        # A square needs two shots. The strings without can make up the rest of a pure state.
        room = 1 - np.sum(self.means**2 - self.variances) / dim
        most = np.sum(np.minimum(2 * self._unknown, 1)) / dim
        return float(np.hypot(linear, np.clip(room, min(most, 1 / dim), most)))


class RandomSubsystem:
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
        letters: Bits,
        corrections: Corrections,
    ) -> None:
        self.letters = letters
        singles = [JointPOVM.over(local_povms, [member]) for member in range(len(local_povms))]
        terms = Terms(corrections.rescaled(PauliSum(self.letters, np.ones(len(letters)))), singles)
        hits, chances = informative_shots(terms, records)
        self.unmeasured = terms.observable.labels(hits == 0)
        means, variances = term_moments(terms, records)
        means, variances = terms.coefficients * means, terms.coefficients**2 * variances
        self.means, self.variances = np.append(1.0, means), np.append(0.0, variances)
        # The draw of the bases scales each estimate by its hits, which have this relative variance.
        settings, chances = (hits / records.repeats).clip(1), np.nan_to_num(chances, nan=1)
        self._luck = (records.period == 1) * (1 - chances) / settings
        self._unscaled = means * np.where(self._luck, chances * records.units / settings, 1)

    def purity_error(self, linear: float) -> float:
        """Return a purity's error bar, from that of its linear part.

        Unlucky bases make both the purity and its error bar too small. So the error bar is that of
        a higher purity which these shots allow, up to that of a pure state.
        """
        squares, total = self._unscaled**2, self.means[1:] @ self.means[1:]
        if not total:
            return linear
        spread = 2 * np.sqrt((squares / squares.sum()) ** 2 @ self._luck)
        room = (np.sqrt(len(self.means)) - 1) / total
        return linear * float(np.clip(room, 1, np.hypot(1, 2.5 * spread)))
