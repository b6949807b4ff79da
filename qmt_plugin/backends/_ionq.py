"""IonQ's devices."""

from collections.abc import Mapping

import numpy as np

from qmt_plugin.backends._qiskit import QiskitDevice
from qmt_plugin.base._errors import warn
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.circuits._to_qiskit import QiskitRows


class IonQDevice(QiskitDevice):
    """An ``IonQBackend``."""

    @property
    def reads_twice(self) -> bool:
        """``False``: its client refuses that in a list of circuits."""
        return False

    def compiled(self, table: CircuitTable) -> QiskitRows:
        """Return a table's rows for running, and refuse measurements in mid-circuit."""
        for part in table.shared:
            part.require_unitary(self.name)
        if self.backend.gateset() != "native" and "simulator" not in self.name:
            warn(
                "IonQ's compiler merges gates and chooses the ions, so the result need not be that "
                "of the qubits and probes asked for. Make the backend with gateset='native'."
            )
        return super().compiled(table)

    def whole_counts(self, counts: Mapping[str, int], shots: int) -> Mapping[str, int]:
        """Return counts that sum to the shots. IonQ's are probabilities times shots, rounded."""
        total = sum(counts.values())
        if not total or abs(total - shots) > len(counts):
            return counts
        exact = np.array(list(counts.values())) * shots / total
        whole = np.floor(exact).astype(int)
        whole[np.argsort(whole - exact, kind="stable")[: shots - whole.sum()]] += 1
        return dict(zip(counts, whole.tolist(), strict=True))
