"""Tomography of what a measurement in mid-circuit reads, and of the state that it leaves."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.base._checks import one_of, read_qubits, require_room, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import FilePath
from qmt_plugin.base._parallel import run_tasks
from qmt_plugin.base._types import (
    Bits,
    Circuit,
    CircuitBackend,
    Group,
    IntArray,
    Qubit,
    Results,
    Sdk,
    Seed,
)
from qmt_plugin.experiments._experiment import Experiment
from qmt_plugin.jobs._resume import resumable
from qmt_plugin.jobs._rounds import Request, take
from qmt_plugin.operators._povm import POVM
from qmt_plugin.preparation._preparation import Preparation, PreparationChoice, PreparationLike
from qmt_plugin.tomography._instrument._collection import InstrumentTomographyResult
from qmt_plugin.tomography._instrument._figures import meant_projectors
from qmt_plugin.tomography._instrument._result import (
    INSTRUMENT_METHODS,
    InstrumentMethod,
    InstrumentResult,
    require_small,
)


class InstrumentTomography(Experiment):
    """Finds the Choi matrix of each outcome of a measurement in mid-circuit.

    Each circuit sends in a Pauli probe, measures, and reads the qubits again in X, Y or Z. That
    takes 18 circuits for any number of single qubits, and 324 for a joint instrument on two.

    Args:
        physical_qubits: The device's qubits, by number or, on Qibolab, by name.
        measurement: A Qiskit or Qibo circuit. One of a single qubit runs on each physical qubit,
            all in parallel. A wider one is a joint instrument, whose qubit ``k`` runs on
            ``physical_qubits[k]``. If it measures nothing, every qubit is measured at its end. The
            default is one plain reading of each qubit.
        ancillas: The circuit's qubits that start in ``|0>``. The instrument acts on the others,
            which may be up to three.
        preparation: ``"measured"`` also measures the probes and the second reading, whose errors
            otherwise count as the instrument's. A ``Preparation`` reuses an earlier measurement, or
            gives populations.

    Example:
        >>> from qiskit_aer import AerSimulator
        >>> result = InstrumentTomography([0, 1]).run(AerSimulator(), shots=1000, seed=1)
        >>> round(result.instruments[1].qndness.value, 3)
        1.0
    """

    def __init__(
        self,
        physical_qubits: Iterable[Qubit],
        measurement: Circuit | None = None,
        *,
        ancillas: Iterable[int] = (),
        preparation: PreparationLike = "ideal",
    ) -> None:
        from qiskit import QuantumCircuit

        from qmt_plugin.circuits._instrument import InstrumentCircuits
        from qmt_plugin.circuits._measurement import read_instrument

        qubits = read_qubits(physical_qubits)
        self._choice = PreparationChoice.of(preparation, has_state=False)
        circuit = QuantumCircuit(1) if measurement is None else measurement
        instrument = read_instrument(circuit, ancillas, qubits)
        if instrument.num_qubits != len(qubits) and (
            instrument.num_qubits > 1 or instrument.has_qibo_noise
        ):
            raise InputError(
                f"The measurement has {instrument.num_qubits} qubits, but physical_qubits has "
                f"{len(qubits)}; give one for each, ancillas included. Only a circuit of one "
                "qubit, without Qibo's noise, runs on many in parallel."
            )
        require_small(len(instrument.inputs), 2**instrument.num_clbits)
        self._circuits = InstrumentCircuits(instrument, qubits)
        self._probed: Group = tuple(qubit for group in self._circuits.probed for qubit in group)
        # How the latest circuits measure the preparation.
        self._exported_protocol: dict[str, Any] = {}

    def circuits(self, sdk: Sdk = "qiskit", *, backend: CircuitBackend | None = None) -> list[Any]:
        """Return new circuits on the physical qubits, by probe and then by basis, for ``analyze``.

        Those that measure the preparation come last. Qibo's results leave out readings in
        mid-circuit, so its circuits copy each to a spare qubit, and are for simulators alone.

        Args:
            sdk: ``"qiskit"`` or ``"qibo"``.
            backend: If given, the circuits are in its native gates and need no transpiling, which
                could move them to other qubits.
        """
        from qmt_plugin.circuits._results import labelled
        from qmt_plugin.experiments._preparation_protocol import PROTOCOL, PreparationProtocol

        device = CircuitDevice.for_export(sdk, backend)
        if device.sdk == "qibo" and not device.capabilities.simulated:
            raise InputError(
                "The result of a circuit on Qibolab holds only one reading of each qubit. Call run."
            )
        _require_back_action(device)
        circuits, labels = device.circuits(self._circuits.table), self._circuits.labels
        protocol = PreparationProtocol.on(device, self._probed, self._choice, exported=True)
        if protocol is None:
            return labelled(circuits, labels, self._owner)
        self._exported_protocol = protocol.header
        circuits, labels = circuits + protocol.circuits(device, {}), labels + protocol.labels
        return labelled(circuits, labels, self._owner, **{PROTOCOL: protocol.header})

    def run(
        self,
        backend: CircuitBackend,
        *,
        shots: int,
        seed: Seed = None,
        method: InstrumentMethod = "mle",
        checkpoint: FilePath | None = None,
        relaxation_time: float | None = None,
    ) -> InstrumentTomographyResult:
        """Run the circuits, and reconstruct each instrument.

        Args:
            backend: A Qiskit ``BackendV2`` or ``SamplerV2``, or a Qibo or Qibolab backend.
            shots: The shots of each circuit.
            seed: Fixes the counts on a simulator.
            method: The estimator, as in ``reconstruct_instrument``.
            checkpoint: A file that keeps every job as it finishes. The same call resumes from it.
            relaxation_time: On Qibolab, the nanoseconds between shots, if not the platform's.

        Raises:
            InputError: The backend cannot run this. Nothing has been submitted.
            BackendError: A job failed, or did not return the shots asked for.
        """
        from qmt_plugin.circuits._digest import circuit_digest
        from qmt_plugin.experiments._preparation_protocol import FEWEST_SHOTS, PreparationStep

        one_of(method, "method", INSTRUMENT_METHODS)
        shots, device = whole_number(shots, "shots"), CircuitDevice.of(backend, relaxation_time)
        _require_back_action(device)
        design, table = self._circuits, self._circuits.table
        width = table.measurement.num_clbits
        require_room((len(table), shots, -(-width // 16)), "The shots", "Take fewer.")

        def facts() -> dict[str, Any]:
            run_facts = {
                "qubits": design.qubits,
                "shots": shots,
                "inputs": design.instrument.inputs,
            }
            circuit = {"circuit": circuit_digest(design.instrument)}
            return run_facts | circuit | self._choice.facts() | device.facts(design.qubits)

        def counted(bits: Bits) -> list[IntArray]:
            return list(map(design.counts, np.split(bits, len(table))))

        with resumable(self, facts, seed, checkpoint) as rng:
            step = PreparationStep(device, self._probed, self._choice)
            numbers, stage = np.full(len(table), shots), {"instrument": list(self._probed)}
            request = Request(device.runner(table), numbers, width, stage, counted)
            rows = take([request, *step.requests(max(shots, FEWEST_SHOTS))], rng)[0]
            return self._fitted(rows, method, step.preparation, {"backend": device.name})

    def analyze(
        self, counts: Results, method: InstrumentMethod = "mle"
    ) -> InstrumentTomographyResult:
        """Reconstruct each instrument from the results of running ``circuits()`` yourself.

        Args:
            counts: A Qiskit result, or a list with each circuit's counts, ``BitArray`` or Qibo
                result.
            method: The estimator, as in ``reconstruct_instrument``.
        """
        from qmt_plugin.circuits import _results
        from qmt_plugin.experiments._preparation_protocol import split_off_preparation

        one_of(method, "method", INSTRUMENT_METHODS)
        entries, design = _results.circuit_results(counts), self._circuits
        for owner in _results.owners_of(entries) - {self._owner}:
            raise InputError(
                f"Some results are of another experiment ({owner}). Analyse them with the one that "
                "made their circuits."
            )
        entries, preparation, _ = split_off_preparation(
            entries, self._probed, self._choice, self._exported_protocol
        )
        entries = _results.in_circuit_order(entries, design.labels)
        shots = (_results.shots_of(entry, design.table.measurement.registers) for entry in entries)
        return self._fitted(
            [design.counts(s.bits, s.counts) for s in shots], method, preparation, {}
        )

    def _fitted(
        self,
        rows: Sequence[IntArray],
        method: InstrumentMethod,
        preparation: Preparation | None,
        origin: dict[str, str],
    ) -> InstrumentTomographyResult:
        design, ideal = self._circuits, self._ideal()
        steps = design.instrument.body.data
        is_reading = design.shape == (6, 3, 2, 2) and design.instrument.num_qubits == 1
        is_reading &= sum(bool(step.clbits) for step in steps) == 1
        # A reset can bring a leaked qubit back.
        is_reading &= not any("reset" in step.name for step in steps)

        def fit(copy: tuple[Group, IntArray]) -> InstrumentResult:
            qubits, counts = copy[0], copy[1].reshape(design.shape)
            prepared = preparation and preparation._on(qubits)
            result = InstrumentResult._fitted(counts, method, ideal, qubits, prepared, is_reading)
            result.provenance.update(origin)
            return result

        copies = list(zip(design.probed, np.stack(rows, axis=1), strict=True))
        keys = (group if len(group) > 1 else group[0] for group in design.probed)
        fits = run_tasks(fit, copies, "Fitting instruments")
        return InstrumentTomographyResult(dict(zip(keys, fits, strict=True)))

    def _ideal(self) -> POVM | None:
        from qmt_plugin.circuits._branching import ideal_effects
        from qmt_plugin.circuits._conditions import NoIdealError

        try:
            projectors = meant_projectors(ideal_effects(self._circuits.instrument))
        except NoIdealError:
            return None
        return None if projectors is None else POVM(projectors)

    @property
    def _owner(self) -> str:
        from qmt_plugin.circuits._digest import circuit_digest
        from qmt_plugin.circuits._results import owner_name

        instrument = self._circuits.instrument
        return owner_name(self._circuits.qubits, instrument.inputs, circuit_digest(instrument))

    def __repr__(self) -> str:
        return f"<InstrumentTomography: {len(self._circuits.qubits)} qubits>"


def _require_back_action(device: CircuitDevice) -> None:
    if not device.capabilities.reads_twice:
        raise InputError(
            f"{device.name} has no reading in mid-circuit that acts on the qubit, so it has no "
            "instrument to find. Qibolab's emulator, for one, draws each reading on its own. Use "
            "MeasurementTomography for its POVM."
        )
