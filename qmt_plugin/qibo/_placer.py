"""A placer for Qibo's transpiler that goes by the readout calibration."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from qibo import Circuit, gates
from qibo.transpiler.abstract import Placer
from qiskit import QuantumCircuit
from qiskit.transpiler import PassManagerConfig, TranspilerError

from qmt_plugin.base._checks import instance_of
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Connectivity, QiboBackend, Qubit
from qmt_plugin.layout._costs import BROKEN, Errors, Usage
from qmt_plugin.layout._plugin import placing_stage
from qmt_plugin.readout._compiling import readout_errors
from qmt_plugin.readout._model import ReadoutModel


class ReadoutPlacer(Placer):  # type: ignore[misc]
    """Places the measured qubits on the best detectors, where the gates need few or no swaps.

    Like Qibo's own placers, it comes after ``Preprocessing`` and sets the circuit's ``wire_names``.

    Args:
        model: The calibration. No measured qubit is placed outside it, or on a dead detector.
        connectivity: The device's graph. ``Passes`` sets it.
        gate_errors: The two-qubit error of each coupled pair, to weigh against the readout's.
            Pairs that are left out get the median of the others.

    Example:
        >>> import networkx as nx
        >>> from qibo import Circuit, gates
        >>> bad, good = [[0.9, 0.2], [0.1, 0.8]], [[0.99, 0.03], [0.01, 0.97]]
        >>> model = qmt.ReadoutModel.from_assignment({0: bad, 1: good})
        >>> circuit = Circuit(2)
        >>> _ = circuit.add(gates.M(0))
        >>> qmt.qibo.ReadoutPlacer(model, nx.path_graph(2))(circuit)
        >>> list(qmt.qibo.measured_qubits(circuit))
        [1]
    """

    def __init__(
        self,
        model: ReadoutModel,
        connectivity: Connectivity | None = None,
        *,
        gate_errors: Mapping[tuple[Qubit, Qubit], float] | None = None,
    ) -> None:
        if connectivity is not None and not hasattr(connectivity, "has_edge"):
            raise InputError(f"connectivity is {connectivity!r}; give a NetworkX graph.")
        self.connectivity: Any = connectivity
        self._readout = readout_errors(model, rotated=True)
        given = {} if gate_errors is None else gate_errors
        if not isinstance(given, Mapping):
            raise InputError(f"gate_errors is {given!r}; give a dictionary from pairs to errors.")
        for pair, error in given.items():
            is_pair = isinstance(pair, tuple) and len(pair) == 2
            if not (is_pair and isinstance(error, Real) and 0 <= error <= 1):
                raise _bad_gate_error(pair, error)
        self._gate_errors = dict(given)

    def __call__(self, circuit: Circuit, backend: QiboBackend | None = None) -> None:
        """Rename the circuit's wires in place."""
        if self.connectivity is None:
            raise InputError("ReadoutPlacer has no connectivity; give it one, or use it in Passes.")
        names = list(self.connectivity.nodes)
        if instance_of(circuit, "circuit", Circuit).nqubits != len(names):
            raise InputError(
                f"The circuit has {circuit.nqubits} qubits, but the device has {len(names)}. Put "
                "Preprocessing before the placer, to pad a narrow circuit."
            )
        errors, sketch = self._errors(names), _sketch(circuit)
        target = errors.target()
        config = PassManagerConfig(
            target=target, coupling_map=target.build_coupling_map(), seed_transpiler=0
        )
        if not errors.pairs and sketch.num_nonlocal_gates():
            raise InputError("The circuit has two-qubit gates, but no two qubits are coupled.")
        try:
            placed = placing_stage(config, level=2).run(sketch)
        except TranspilerError as error:
            raise InputError(f"The circuit does not fit the device: {error.message}") from error
        for qubit in Usage().count(placed, range(placed.num_qubits)).readouts:
            if errors.readout[qubit] >= BROKEN:
                raise InputError(
                    f"The best placement found still measures qubit {names[qubit]!r}, whose "
                    "detector is dead or not calibrated. Calibrate more qubits, measure fewer, or "
                    "swap that qubit away before it is measured."
                )
        circuit.wire_names = [names[place] for place in placed.layout.initial_index_layout(True)]

    def _errors(self, names: list[Qubit]) -> Errors:
        if self._readout.keys().isdisjoint(names):
            raise InputError(
                f"None of the model's qubits {list(self._readout)} is among the device's, {names}. "
                "Give the model that was calibrated on this device."
            )
        known: dict[frozenset[Qubit], float] = {}
        for pair, error in self._gate_errors.items():
            if not self.connectivity.has_edge(*pair):
                raise _bad_gate_error(pair, error)
            known[frozenset(pair)] = float(error)
        usual = float(np.median(list(known.values()))) if known else 0.0
        pairs = {}
        for edge in self.connectivity.edges:
            first, second = sorted(map(names.index, edge))
            pairs[first, second] = known.get(frozenset(edge), usual)
        readout = np.array([self._readout.get(name, BROKEN) for name in names])
        return Errors(readout, np.zeros(len(names)), pairs)


def _bad_gate_error(pair: object, error: object) -> InputError:
    return InputError(
        f"gate_errors has {pair!r}: {error!r}; give coupled pairs, with errors from 0 to 1."
    )


def _sketch(circuit: Circuit) -> QuantumCircuit:
    """Return a circuit that entangles and measures the same qubits, which is all that matters."""
    sketch = QuantumCircuit(circuit.nqubits, circuit.nqubits)
    for gate in circuit.queue:
        if isinstance(gate, gates.M):
            sketch.measure(gate.qubits, gate.qubits)
        elif len(gate.qubits) < 2 or isinstance(gate, gates.Channel | gates.I):
            continue
        elif len(gate.qubits) == 2:
            (sketch.swap if isinstance(gate, gates.SWAP) else sketch.cz)(*gate.qubits)
        else:
            raise InputError(
                f"The {gate.name} gate acts on {len(gate.qubits)} qubits; decompose it into one- "
                "and two-qubit gates before placing the circuit."
            )
    return sketch
