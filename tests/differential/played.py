"""Circuits whose gates could cancel, on a simulator on which every two-qubit gate leaves a mark."""

import numpy as np
from differential import backends, truth
from differential.drawing import Case
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import DensityMatrix
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error

#: What all the two-qubit gates of a circuit together leave of its state.
LEFT = 0.5
PAIRS = {"cx": 0, "cz": 0, "ecr": 0, "swap": 0, "cy": 0, "rzz": 1, "cp": 1}
SINGLES = {"x": 0, "sx": 0, "h": 0, "s": 0, "ry": 1}


class NoisyDevice(backends.Device):
    """Each two-qubit gate depolarises all of ``qubits``, which commutes with every gate.

    Attributes:
        played: For each circuit with any, its numbers of two-qubit gates and of one-qubit pulses.
    """

    def __init__(self, name):
        super().__init__(name)
        self.played, self.qubits, self.error = set(), [], 0.0

    def run(self, run_input, **options):
        noise, noisy = depolarizing_error(self.error, len(self.qubits)), []
        for circuit in run_input:
            self._check(circuit, range(circuit.num_qubits))
            if (counts := gate_counts(circuit))[0]:
                self.played.add(counts)
            noisy.append(circuit.copy_empty_like())
            for step in circuit.data:
                noisy[-1].append(step)
                if _is_pair(step):
                    noisy[-1].append(noise, self.qubits)
        return AerSimulator(method="density_matrix").run(noisy, **{**self.options, **options})


def _is_pair(step):
    return len(step.qubits) == 2 and step.name != "barrier"


def gate_counts(circuit):
    pulses = sum(step.name in ("x", "sx") for step in circuit.data)
    return sum(map(_is_pair, circuit.data)), pulses


def _written(dice, width):
    circuit = QuantumCircuit(width)
    for qubit in range(width):
        circuit.u(*dice.rng.uniform(0.5, 2.6, 3), qubit)
    for names in [PAIRS, *(dice.pick([PAIRS, SINGLES]) for _ in range(dice.integer(1, 3)))]:
        name, first = dice.pick(names), dice.integer(0, width - 2)
        qubits = [first + k for k in dice.sample(2, 2 if names is PAIRS else 1)]
        angles = dice.rng.uniform(0.3, 1.4, names[name]).tolist()
        for _ in range(dice.integer(1, 2)):
            getattr(circuit, name)(*angles, *qubits)
            dice.recipe.append(name)
    if dice.chance(0.6):
        dice.recipe.append("folded")
        circuit = circuit.compose(circuit.inverse()).compose(circuit)
    return circuit


def draw(dice):
    """Return a case, its device, and the gates that it takes when each is translated alone."""
    device, width = NoisyDevice(dice.pick(["Manila", "Peekskill"])), dice.integer(2, 3)
    circuit, counts = _written(dice, width), np.zeros(2, int)
    for step in circuit.data:
        alone = circuit.copy_empty_like()
        alone.append(step)
        native = transpile(alone, device, initial_layout=[*range(width)], optimization_level=0)
        counts += gate_counts(native)
    device.qubits, device.error = list(range(width)), 1 - LEFT ** (1 / counts[0])
    mixed = DensityMatrix(np.eye(2**width) / 2**width)
    state = LEFT * truth.qiskit_state(circuit) + (1 - LEFT) * mixed
    case = Case(circuit, [state], device.qubits, device.qubits)
    return case, backends.Setup(f"noisy:{device.name}", device), counts


def miscount(device, wanted):
    """Say how the gates that were played differ from those that were written, if they do."""
    pairs = {count for count, _ in device.played}
    # A change of basis only adds pulses.
    fewest = min((count for _, count in device.played), default=0)
    if pairs == {wanted[0]} and fewest >= wanted[1]:
        return ""
    return f"played {sorted(pairs)} two-qubit gates and {fewest} pulses, not {wanted.tolist()}"
