"""Classical shadows of a circuit's state, with the measurement calibrated in the same run."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from qmt_plugin._checks import instance_of, is_iterable, listed, read_qubits, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._files import FilePath
from qmt_plugin._types import Seed
from qmt_plugin.jobs._resume import resumable
from qmt_plugin.shadows._calibration import ShadowCalibration
from qmt_plugin.shadows._measurement import RandomizedMeasurement
from qmt_plugin.shadows._shadow import Shadow


class ShadowExperiment:
    """Measures a state in random bases, on a backend of either SDK.

    Args:
        circuit: A Qiskit or Qibo circuit that prepares the state. Its final measurements are left
            out. If it is transpiled, ``measured`` and observables refer to its original qubits.
        physical_qubits: Where each of its qubits starts: by default, the backend's first qubits.
            The circuit is routed if need be, and the qubits on which it ends are calibrated.
        measured: The circuit's qubits to measure, by default all. Qubit ``k`` of the shadow is
            ``measured[k]``.
        measurement: A ``RandomizedMeasurement`` for all measured qubits, or a list with one for
            each. The default is Pauli shadows.
        ancillas: One physical qubit for each dilation. The default is free neighbours.
        parameter_values: Numbers for the circuit's parameters, as a list or a dictionary.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> shadow = ShadowExperiment(bell).run(AerSimulator(), settings=1000, shots=10, seed=1)
        >>> round(shadow.estimate("YY").value)
        -1
    """

    def __init__(
        self,
        circuit: object,
        physical_qubits: Iterable[int | str] | None = None,
        *,
        measured: Iterable[int] | None = None,
        measurement: RandomizedMeasurement | Sequence[RandomizedMeasurement] | None = None,
        ancillas: Iterable[int | str] | None = None,
        parameter_values: object = None,
    ) -> None:
        from qmt_plugin.circuits._state import read_state, with_values
        from qmt_plugin.experiments._shadow_setup import schemes_of

        circuit, self._values = with_values(circuit, parameter_values)
        state = read_state(circuit, physical_qubits)
        self._state = state if measured is None else state.only(_subset(measured, len(state.ends)))
        self._measurements = _per_qubit(measurement, len(self._state.ends))
        dilations = sum(one.dilation is not None for one in schemes_of(self._measurements))
        self._ancillas = None if ancillas is None else read_qubits(ancillas, "ancillas", minimum=0)
        if self._ancillas is not None and len(self._ancillas) != dilations:
            raise InputError(
                f"ancillas is {list(self._ancillas)}, but {dilations} qubits are measured by a "
                "dilation; give one physical qubit for each, or leave ancillas out."
            )

    def run(
        self,
        backend: object,
        *,
        settings: int,
        shots: int,
        seed: Seed = None,
        calibration: bool | ShadowCalibration = True,
        calibration_shots: int | None = None,
        checkpoint: FilePath | None = None,
    ) -> Shadow:
        """Measure the state, calibrate the measurement, and return both as a ``Shadow``.

        Args:
            backend: A Qiskit ``BackendV2`` or ``SamplerV2``, or a Qibo or Qibolab backend.
            settings: How often the bases are drawn.
            shots: The shots of each setting.
            seed: Fixes the settings, and on a simulator the outcomes.
            calibration: ``False`` takes the measurement to be ideal. An earlier shadow's
                ``calibration`` is reused.
            calibration_shots: The shots of each of 6 probes in each basis, which all qubits take
                at once. The default costs as many shots as the state, but is at least 1,000.
            checkpoint: A file that keeps every job as it finishes. The same call resumes from it.

        Raises:
            InputError: The backend cannot run this, or the calibration is for other qubits, bases
                or another backend. Nothing has been submitted.
            BackendError: A job failed, or did not return the shots asked for.
        """
        from qmt_plugin.experiments._shadow_setup import Setup

        settings, shots = whole_number(settings, "settings"), whole_number(shots, "shots")
        known, calibrate, calibration_shots = read_calibration(calibration, calibration_shots)
        setup = Setup(backend, self._state, self._measurements, self._ancillas)
        if known is not None:
            setup.require(known)
        setup.require_room_to_draw(settings, shots)
        if calibrate:
            calibration_shots = calibration_shots or setup.calibration_shots(settings * shots)
            setup.require_room_to_calibrate(calibration_shots)
        facts = partial(setup.facts, parameters=self._values, settings=settings, shots=shots)
        with resumable(self, facts, seed, checkpoint) as rng:
            (record,) = setup.draw(self._values[None], [settings], shots, rng)()
            if calibrate and calibration_shots:
                known = setup.calibrate(calibration_shots, rng)
            return setup.shadow(record, known)

    def __repr__(self) -> str:
        return f"<ShadowExperiment: {len(self._state.ends)} measured qubits>"


def read_calibration(
    calibration: object, shots: object
) -> tuple[ShadowCalibration | None, bool, int | None]:
    """Return the calibration to reuse, whether to take one, and its shots if they are given."""
    if not isinstance(calibration, bool | np.bool_ | ShadowCalibration):
        raise InputError(
            f"calibration is {calibration!r}; give True, False, or the calibration of a shadow "
            "that has one."
        )
    known = calibration if isinstance(calibration, ShadowCalibration) else None
    calibrate = known is None and bool(calibration)
    return known, calibrate, None if shots is None else whole_number(shots, "calibration_shots")


def _subset(measured: Iterable[int], width: int) -> list[int]:
    if not is_iterable(measured) or isinstance(measured, set | frozenset):
        raise InputError(f"measured is {measured!r}; give a list such as [0, 1].")
    qubits = [
        whole_number(qubit, "A measured qubit", minimum=0) for qubit in listed(measured, "measured")
    ]
    if not qubits or len(set(qubits)) < len(qubits) or max(qubits) >= width:
        raise InputError(
            f"measured is {qubits}; give different qubits of the circuit, from 0 to {width - 1}. "
            "They are positions in the circuit, not physical qubits."
        )
    return qubits


def _per_qubit(measurement: object, width: int) -> list[RandomizedMeasurement]:
    given = RandomizedMeasurement.pauli() if measurement is None else measurement
    each = given if isinstance(given, Sequence) and not isinstance(given, str) else [given] * width
    if len(each) != width:
        raise InputError(
            f"measurement has {len(each)} entries, but {width} qubits are measured; give one "
            "for all, or one for each."
        )
    return [instance_of(one, "measurement", RandomizedMeasurement) for one in each]
