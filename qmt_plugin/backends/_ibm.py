"""IBM's devices, and the simulated ones that are made from their snapshots."""

import copy
from functools import cached_property
from typing import Any

from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import SamplerV2

from qmt_plugin._types import Group
from qmt_plugin.backends._aer_slices import SlicedRunner, suits_slices
from qmt_plugin.backends._qiskit import QiskitDevice
from qmt_plugin.backends._sampler import SamplerDevice
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.jobs._runner import Runner


class IBMDevice(QiskitDevice):
    """An ``IBMBackend``."""

    @property
    def is_simulator(self) -> bool:
        """``False``, although it lists the option of a seed."""
        return False

    def runner(self, table: CircuitTable) -> Runner:
        """Compile a table for a sampler, since IBM's devices take work only through a primitive."""
        return SamplerDevice(SamplerV2(mode=self.backend), self).runner(table)

    def job_finder(self, sampler: Any) -> Any:
        """Return the service's look-up of jobs."""
        return self.backend.service.job


class SimulatedIBMDevice(QiskitDevice):
    """One of the runtime's fake backends, which Aer runs."""

    def runner(self, table: CircuitTable) -> Runner:
        """Compile a table, and refuse whatever the device cannot run."""
        return SlicedRunner(self, table) if suits_slices(self, table) else super().runner(table)

    def simulator_of(self, qubits: Group) -> Any:
        """Return what the runtime would simulate with, less the noise on all other qubits.

        Aer reads the whole noise model for every PUB, which takes seconds on a large device.
        """
        simulator, whole = self._simulator
        noise, used = copy.copy(whole), set(qubits)

        def among(errors: dict[Group, Any]) -> dict[Group, Any]:
            return {at: error for at, error in errors.items() if used.issuperset(at)}

        if noise is not None:
            noise._local_readout_errors = among(whole._local_readout_errors)
            noise._local_quantum_errors = {
                name: among(errors) for name, errors in whole._local_quantum_errors.items()
            }
        simulator.set_options(noise_model=noise)
        return simulator

    @cached_property
    def _simulator(self) -> tuple[Any, Any]:
        simulator = AerSimulator.from_backend(self.backend)
        return simulator, simulator.options.noise_model
