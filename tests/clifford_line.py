"""A line of any number of warm qubits with noisy gates, for Clifford circuits. Stim runs them."""

from types import SimpleNamespace

import numpy as np
import stim
from qiskit import QuantumCircuit, transpile
from qiskit.providers import Options
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.result import Result
from qiskit.transpiler import CouplingMap


class CliffordLine(GenericBackendV2):
    """``flips`` are P(1|0) and P(0|1). Qubits 2k and 2k + 1 flip ``together`` with that chance."""

    def __init__(self, width, thermal=0.0, flips=(0, 0), gate_error=0.0, together=0.0, seed=0):
        line = CouplingMap.from_line(max(width, 2))
        super().__init__(line.size(), ["rz", "sx", "x", "cz"], coupling_map=line, noise_info=False)
        self.thermal, self.flips, self.gate_error = thermal, np.array(flips), gate_error
        self.together, self.shots, self.rng = together, 0, np.random.default_rng(seed)

    @classmethod
    def _default_options(cls):
        return Options(shots=1024)

    def prepared(self, circuit, labels, shots=400_000):
        """The mean of some commuting strings in the state that it prepares, each and as a whole."""
        products = [
            "*".join(f"{letter}{q}" for q, letter in enumerate(label[::-1]) if letter != "I")
            for label in labels
        ]
        bits = self._drawn([*self._program(circuit)[0], "MPP " + " ".join(products)], shots)
        return 1 - 2 * bits.mean(axis=0), np.mean(~bits.any(axis=1))

    def run(self, circuits, shots=1024, **_):
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else circuits
        fields = {"backend_name": self.name, "backend_version": "1", "job_id": "job"}
        results = [self._result(circuit, shots) for circuit in circuits]
        result = Result.from_dict({**fields, "success": True, "results": results})
        return SimpleNamespace(result=lambda **_: result, job_id=lambda: "job")

    def _program(self, circuit):
        place = {bit: k for bits in (circuit.qubits, circuit.clbits) for k, bit in enumerate(bits)}
        lines = [f"X_ERROR({self.thermal}) " + " ".join(map(str, range(circuit.num_qubits)))]
        readings = []
        for step in circuit.data:
            on = " ".join(str(place[qubit]) for qubit in step.qubits)
            if step.name == "rz":
                turns = float(step.params[0]) / (np.pi / 2)
                assert abs(turns - round(turns)) < 1e-6
                lines.append(f"{('I', 'S', 'Z', 'S_DAG')[round(turns) % 4]} {on}")
            elif step.name == "cz":
                lines += [f"CZ {on}", f"DEPOLARIZE2({self.gate_error}) {on}"]
            elif step.name != "barrier":
                lines.append({"sx": "SQRT_X", "x": "X", "measure": "M"}[step.name] + f" {on}")
                readings += [(int(on), place[clbit]) for clbit in step.clbits]
        return lines, readings

    def _drawn(self, lines, shots):
        seed = int(self.rng.integers(2**62))
        return stim.Circuit("\n".join(lines)).compile_sampler(seed=seed).sample(shots)

    def _result(self, circuit, shots):
        lines, readings = self._program(circuit)
        (qubits, clbits), levels = np.transpose(readings), self._drawn(lines, shots)
        levels ^= self.rng.random(levels.shape) < self.flips[levels.astype(int)]
        if self.together:
            turns = np.tril(qubits == qubits[:, None], -1).sum(axis=1)
            both = self.rng.random((shots, self.num_qubits, turns.max() + 1)) < self.together
            levels ^= both[:, qubits // 2, turns]
        bits = np.zeros((shots, circuit.num_clbits), dtype=bool)
        bits[:, clbits], self.shots = levels, self.shots + shots
        packed = np.packbits(bits, axis=1, bitorder="little")[:, ::-1].copy()
        keys, counts = np.unique(packed.view(f"V{packed.shape[1]}"), return_counts=True)
        names = (hex(int.from_bytes(key.tobytes())) for key in keys)
        header = {"name": circuit.name, "memory_slots": circuit.num_clbits}
        data = {"counts": dict(zip(names, counts.tolist(), strict=True))}
        return {"shots": shots, "success": True, "data": data, "header": header}


def ghz(width):
    """A GHZ state in the line's own gates."""
    circuit = QuantumCircuit(width)
    circuit.h(0)
    for qubit in range(1, width):
        circuit.cx(qubit - 1, qubit)
    return transpile(circuit, basis_gates=["rz", "sx", "x", "cz"], optimization_level=1)
