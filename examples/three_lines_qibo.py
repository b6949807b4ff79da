"""An ordinary Qibo script, and the same with three lines changed to correct its readout."""

import networkx as nx
import numpy as np
from qibo import Circuit, gates
from qibo.backends import NumpyBackend
from qibo.transpiler import NativeGates, Passes, Preprocessing, Sabre, Unroller

import qmt_plugin as qmt
from qmt_plugin.qibo import AxisCorrection, ReadoutPlacer, measured_qubits


class Device(NumpyBackend):
    """A stand-in for a device: every axis is tilted, and qubit 0 reads badly."""

    errors = (0.12, 0.02, 0.01, 0.03)

    def execute_circuit(self, circuit, initial_state=None, nshots=1000):
        """Run a circuit on the detectors that its wires name."""
        wires = [wire for gate in circuit.measurements for wire in gate.qubits]
        errors = [self.errors[circuit.wire_names[wire]] for wire in wires]
        noisy = Circuit(circuit.nqubits)
        noisy.add(gate for gate in circuit.queue if not isinstance(gate, gates.M))
        noisy.add(gates.RY(wire, 0.2) for wire in wires)
        noisy.add(gates.M(*wires, p0=errors, p1=[2 * error for error in errors]))
        return super().execute_circuit(noisy, initial_state, nshots)


def experiment() -> Circuit:
    circuit = Circuit(2)
    circuit.add([gates.RY(0, 1.0), gates.CNOT(0, 1), gates.RY(1, 0.8), gates.M(0, 1)])
    return circuit


backend, chain = Device(), nx.path_graph(4)
backend.set_seed(1)
route, unroll = Sabre(seed=1), Unroller(NativeGates.default())
print(f"Exact:     {np.cos(0.8):.3f}")

# Before.
passes = [Preprocessing(), route, unroll]
compiled, _ = Passes(passes, chain)(experiment())
result = backend.execute_circuit(compiled, nshots=20_000)
value = (1 - 2 * result.samples()).prod(axis=1).mean()
print(f"Ordinary:  {value:.3f}")

# After.
model = qmt.ReadoutCalibration(range(4)).run(backend, shots=4000, seed=1)  # 1: calibrate
passes = [Preprocessing(), ReadoutPlacer(model), route, unroll, AxisCorrection(model)]  # 2: compile
compiled, _ = Passes(passes, chain)(experiment())
result = backend.execute_circuit(compiled, nshots=20_000)
value = model.expectation_value(result, "ZZ", measured_qubits(compiled))  # 3: mitigate
print(f"Corrected: {value}, on qubits {measured_qubits(compiled)}")
