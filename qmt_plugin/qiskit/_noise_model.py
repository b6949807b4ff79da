"""A readout model, or the instruments of some readings, as noise for Aer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit_aer.noise import (
    NoiseModel,
    QuantumError,
    ReadoutError,
    coherent_unitary_error,
    reset_error,
)
from scipy.optimize import least_squares

from qmt_plugin.base._checks import instance_of, qubit_numbers
from qmt_plugin.base._errors import warn
from qmt_plugin.base._types import RealArray
from qmt_plugin.operators._readout import flip_probabilities
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.summaries._summary import first_few
from qmt_plugin.tomography._instrument._collection import InstrumentTomographyResult
from qmt_plugin.tomography._instrument._result import InstrumentResult

_AFTER = "after_measure"
_SIGNIFICANT = 3


def noise_model(model: ReadoutModel | InstrumentTomographyResult | InstrumentResult) -> NoiseModel:
    """Return an Aer noise model whose measurements have a model's POVMs, or are some instruments.

    A qubit's POVM is a rotation followed by bit flips. The rotation is kept where the tilt is
    significant. Aer applies no joint readout errors, so a cluster's qubits get their own POVMs,
    with a warning.

    An instrument of one qubit gives its records, and the flips before them. Aer applies nothing
    after a measurement, so later flips act on an ``IGate(label="after_measure")``, with a warning.
    If the instrument resets its qubit, ``reset`` gets that error. Without a physical qubit, it
    holds for all.

    Example:
        >>> from qiskit_aer import AerSimulator
        >>> model = qmt.ReadoutModel.from_assignment({0: [[0.98, 0.1], [0.02, 0.9]]})
        >>> backend = AerSimulator(noise_model=qmt.qiskit.noise_model(model))
        >>> result = qmt.MeasurementTomography([0]).run(backend, shots=100_000, seed=1)
        >>> round(result.assignment_fidelity, 2)
        0.94
    """
    if isinstance(model, InstrumentTomographyResult):
        return _of_instruments([*model.instruments.values()])
    if isinstance(model, InstrumentResult):
        return _of_instruments([model])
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


def _of_instruments(instruments: Sequence[InstrumentResult]) -> NoiseModel:
    noise, flips_later = NoiseModel(), False

    def add(error: Any, name: str, qubits: list[int]) -> None:
        kind, where = ("readout", ()) if isinstance(error, ReadoutError) else ("quantum", (name,))
        if qubits:
            getattr(noise, f"add_{kind}_error")(error, *where, qubits)
        else:
            getattr(noise, f"add_all_qubit_{kind}_error")(error, *where)

    for instrument in instruments:
        chances = instrument._transitions.clip(0)
        qubits = qubit_numbers(instrument.physical_qubits, "Aer numbers its qubits from 0.")
        if instrument._resets:
            records, excited = chances.sum(axis=2), chances[..., 1].sum() / 2
            add(_jumps(excited, excited), "reset", qubits)
        else:
            before, records, after = _stages(chances)
            add(_jumps(before[0, 1], before[1, 0]), "measure", qubits)
            add(_jumps(after[0, 1], after[1, 0]), _AFTER, qubits)
            late = instrument.error_chances["flip"]
            flips_later |= (after[0, 1] + after[1, 0]) / 2 > _SIGNIFICANT * late.stderr
        if instrument._reads:
            add(ReadoutError(records / records.sum(axis=1, keepdims=True)), "measure", qubits)
    if flips_later:
        warn(
            "These readings flip qubits after their records, where Aer applies no noise. Follow "
            f"each reading in mid-circuit by IGate(label={_AFTER!r}), or that is left out."
        )
    return noise


def _stages(chances: RealArray) -> RealArray:
    """Fit flips before the record, of the record and after it to the chances ``[x, m, y]``.

    Those are six numbers for six, so the fit is exact unless one would have to be negative.
    """

    def matrices(flips: RealArray) -> RealArray:
        return np.eye(2) + flips.reshape(3, 2, 1) * [[-1, 1], [1, -1]]

    def misfit(flips: RealArray) -> RealArray:
        return (np.einsum("xh,hm,hy->xmy", *matrices(flips)) - chances).ravel()

    return matrices(least_squares(misfit, np.full(6, 0.01), bounds=(0, 1), gtol=1e-12).x)


def _jumps(up: float, down: float) -> QuantumError:
    """Return resets to 1 and to 0 with these chances, which Aer runs with any method."""
    return reset_error(down / max(1, up + down), up / max(1, up + down))
