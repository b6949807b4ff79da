"""IQM's devices."""

from typing import Any

from qmt_plugin.backends._qiskit import QiskitDevice
from qmt_plugin.base._errors import InputError


class IQMDevice(QiskitDevice):
    """An ``IQMBackend``, or one of IQM's fake ones."""

    def __init__(self, backend: Any) -> None:
        super().__init__(backend)
        if backend.has_resonators():
            raise InputError(
                f"{backend.name} couples its qubits through a resonator, which IQM's compiler adds "
                "to every circuit as a wire of its own. That is not supported; use a device "
                "without one."
            )
