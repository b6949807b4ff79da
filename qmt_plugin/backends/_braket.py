"""Amazon Braket's devices."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from qmt_plugin.backends._qiskit import QiskitDevice
from qmt_plugin.jobs._runner import Limits


class BraketDevice(QiskitDevice):
    """A ``BraketAwsBackend``."""

    @cached_property
    def limits(self) -> Limits:
        """What one job may hold. Every circuit is a task with a fee, and a job costs nothing."""
        return replace(super().limits, load=1000, job_load=1000)

    @property
    def run_options(self) -> dict[str, Any]:
        """Unless a circuit is verbatim, Amazon's compiler may move qubits and merge gates."""
        is_qpu = getattr(self.backend._device.type, "name", None) == "QPU"
        return {"verbatim": True} if is_qpu else {}
