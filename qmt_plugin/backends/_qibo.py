"""Qibo's simulators."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from qmt_plugin.backends._device import PortableDevice
from qmt_plugin.backends._qibo_dense import DenseQiboRunner
from qmt_plugin.backends._qibo_runner import QiboRunner
from qmt_plugin.base._checks import qubit_numbers, require_room
from qmt_plugin.base._errors import BackendError
from qmt_plugin.base._types import IntArray, Sdk
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.circuits._table import CircuitTable, StateRows
from qmt_plugin.circuits._to_qibo import generic_circuits, with_deferred_readings
from qmt_plugin.jobs._runner import Job, Runner

# Backends for remote devices derive from the NumPy simulator too, so only the name tells.
_DENSE = ("numpy", "qibojit")
_WITHOUT_SPARES = 'If the readings measure the initial excitation, preparation="ideal" needs none.'


class _SpareWireRunner(QiboRunner):
    """Runs deferred readings on a user's subclass, which may know only its device's wires."""

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        try:
            return super().submit(rows, shots, rng)
        except LookupError as error:
            raise BackendError(
                f"{type(self._backend).__name__} raised {error!r} on {len(self._table.qubits)} "
                "wires. On Qibo's simulators, each reading in mid-circuit takes a spare wire. "
                f"{_WITHOUT_SPARES}"
            ) from error


class PortableQibo(PortableDevice):
    """No backend in particular, for Qibo circuits that a user runs."""

    sdk: ClassVar[Sdk] = "qibo"

    @cached_property
    def capabilities(self) -> Capabilities:
        """Any gates, and final measurements."""
        return Capabilities("Qibo", simulated=True, unitary=True)

    def circuits(self, table: CircuitTable) -> list[Any]:
        """Return every row as a new circuit, with each physical qubit at its number."""
        remedy = "Its place depends on the platform, so pass backend= as well."
        table = self._checked(table)
        wires = qubit_numbers(table.qubits, remedy)
        if any(part.has_qibo_noise for part in table.shared):
            # Only a simulator applies such noise, and all of a simulator's qubits are alike.
            wires = list(range(len(wires)))
        return generic_circuits(table, np.arange(len(table)), wires)

    def _checked(self, table: CircuitTable) -> CircuitTable:
        table = table.expanded(self.capabilities)
        if table.reads_midway:
            return with_deferred_readings(table)
        for part in table.shared:
            if not part.has_qibo_noise:
                part.require_unitary("Qibo")
        return table


class QiboDevice(PortableQibo):
    """A simulator. Its qubits are all alike, so only those in use are simulated."""

    @property
    def name(self) -> str:
        """The backend's name."""
        return self.backend.name

    @property
    def is_simulator(self) -> bool:
        """``True``."""
        return True

    @property
    def may_drift(self) -> bool:
        """Whether it is a subclass of a user's, which can do anything."""
        return type(self.backend).__module__.partition(".")[0] not in ("qibo", "qibojit")

    @property
    def is_exact(self) -> bool:
        return not self.may_drift and self.name in _DENSE

    @cached_property
    def capabilities(self) -> Capabilities:
        """Any gates, and final measurements. No time passes."""
        return replace(super().capabilities, ignored_delays=frozenset({"dt", "expr"}))

    def runner(self, table: CircuitTable) -> Runner[Any]:
        # A subclass may add noise in execute_circuit, which the dense runner would bypass.
        dense = not self.may_drift and self.name in _DENSE
        if dense and table.reads_twice:
            return DenseQiboRunner(self.backend, table)
        is_deferred, table = table.reads_midway, self._checked(table)
        if is_deferred and self.name in _DENSE:
            shape = [2 ** len(table.qubits)] * (1 + table.is_mixed)
            remedy = f"Take fewer qubits. {_WITHOUT_SPARES}"
            require_room(shape, "The state, with a qubit for each reading,", remedy)
        if is_deferred and self.may_drift:
            return _SpareWireRunner(self.backend, table)
        is_state = isinstance(table.preparations, StateRows) and not table.changes_start
        is_plain = isinstance(table.preparations, np.ndarray) and not table.measurement.body.data
        is_product = is_plain and (table.qubitwise or bool(table.rotations))
        return (DenseQiboRunner if dense and (is_state or is_product) else QiboRunner)(
            self.backend, table
        )

    def circuits(self, table: CircuitTable) -> list[Any]:
        return QiboRunner(self.backend, self._checked(table)).circuits(np.arange(len(table)))
