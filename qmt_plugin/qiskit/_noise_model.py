"""A readout model as noise for Aer."""

import numpy as np
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error

from qmt_plugin._checks import instance_of, qubit_numbers
from qmt_plugin._errors import warn
from qmt_plugin._summary import first_few
from qmt_plugin.operators._readout import flip_probabilities
from qmt_plugin.readout._model import ReadoutModel


def noise_model(model: ReadoutModel) -> NoiseModel:
    """Return an Aer noise model whose measurements have a model's POVMs.

    A qubit's POVM is a rotation followed by bit flips. The rotation is kept where the tilt is
    significant. Aer applies no joint readout errors, so a cluster's qubits get their own POVMs,
    with a warning.

    Example:
        >>> from qiskit_aer import AerSimulator
        >>> model = qmt.ReadoutModel.from_assignment({0: [[0.98, 0.1], [0.02, 0.9]]})
        >>> backend = AerSimulator(noise_model=qmt.qiskit.noise_model(model))
        >>> result = qmt.MeasurementTomography([0]).run(backend, shots=100_000, seed=1)
        >>> round(result.assignment_fidelity, 2)
        0.94
    """
    detectors = instance_of(model, "model", ReadoutModel)._detectors
    qubits = qubit_numbers(detectors, "Aer numbers its qubits from 0.")
    if model.clusters:
        warn(
            "Aer applies no joint readout errors, so the crosstalk within "
            f"{first_few(model.clusters)} is left out. A SimulatedDetector samples joint POVMs."
        )
    noise = NoiseModel()
    for qubit, detector in zip(qubits, detectors.values(), strict=True):
        effects, rotation = detector.effects, detector.correction
        if rotation is not None:
            undone = np.ascontiguousarray(rotation.conj().T)
            noise.add_quantum_error(coherent_unitary_error(undone), "measure", [qubit])
            effects = undone @ effects @ rotation
        up, down = flip_probabilities(effects).clip(0, 1)
        noise.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    return noise
