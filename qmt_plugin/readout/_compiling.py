"""What a transpiler of either SDK needs to know of a model."""

import numpy as np

from qmt_plugin.base._checks import instance_of
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, Qubit
from qmt_plugin.operators._readout import flip_probabilities
from qmt_plugin.readout._model import ReadoutModel

# An error of 1 marks a dead detector. One that reads every bit inverted still works.
_WORST_ALIVE = 1 - 1e-6


def readout_errors(model: ReadoutModel, *, rotated: bool) -> dict[Qubit, float]:
    """Return each qubit's mean chance of a wrong bit, with or without its axis correction."""
    errors = {}
    for qubit, detector in instance_of(model, "model", ReadoutModel)._detectors.items():
        effects, rotation = detector.effects, detector.correction
        if rotated and rotation is not None:
            effects = rotation.conj().T @ effects @ rotation
        error = np.clip(flip_probabilities(effects).mean(), 0, _WORST_ALIVE)
        errors[qubit] = 1.0 if detector.dead else float(error)
    return errors


def correction(model: ReadoutModel, qubit: Qubit) -> ComplexArray | None:
    """Return the unitary to apply before measuring a qubit, if it needs one and is not dead."""
    detector = model._detectors.get(qubit)
    if detector is not None and detector.dead:
        raise InputError(
            f"The circuit measures physical qubit {qubit!r}, whose detector is dead. Place the "
            "circuit on other qubits."
        )
    return None if detector is None else detector.correction
