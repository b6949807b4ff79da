"""A state on one device: where it sits, and its circuits in any table of bases."""

from qmt_plugin._types import Group, IntArray, RealArray
from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.circuits._basis_change import BasisChangeLayer
from qmt_plugin.circuits._expansion import UnboundError
from qmt_plugin.circuits._routing import routed
from qmt_plugin.circuits._state import State
from qmt_plugin.circuits._table import CircuitTable, StateRows


class StateSampler:
    """A state that is routed on a device.

    Args:
        device: Where it runs.
        state: The user's circuit.
        values: Its parameter values, of shape ``(variants, parameters)``.

    Attributes:
        busy: The physical qubits that the state uses.
        qubits: Those on which its qubits of interest end.
        flips: The readout errors that a Qibo circuit gives those.

    Raises:
        UnboundError: It compiles only once it is bound, so each variant needs a sampler of its own.
    """

    def __init__(self, device: CircuitDevice, state: State, values: RealArray) -> None:
        self.device, self._values = device, values
        try:
            self._state = routed(state, device.capabilities)
        except UnboundError:
            if len(values) > 1:
                raise
            self._state = routed(state.bound(values[0]), device.capabilities)
        self.busy: Group = self._state.qubits or ()
        self.qubits: Group = tuple(self.busy[end] for end in self._state.ends)
        flips = {} if state.source is None else state.source.flips
        ends = zip(state.ends, self.qubits, strict=True)
        self.flips = {qubit: flips[end] for end, qubit in ends if end in flips}

    def table(self, layer: BasisChangeLayer, variants: IntArray, bases: IntArray) -> CircuitTable:
        """Return one circuit for each of ``variants``, which ends in that row of ``bases``."""
        return layer.table(self.busy, StateRows(self._state, self._values, variants), bases)
