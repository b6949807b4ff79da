"""Tomography of one measurement, from probe circuits to a POVM."""

import logging
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin._checks import generator, instance_of, one_of, require_room
from qmt_plugin._errors import InputError
from qmt_plugin._types import IntArray, Seed
from qmt_plugin.backends._counts import circuit_counts, detector_counts, takes_states
from qmt_plugin.backends._detector import SimulatedDetector, shots_per_probe
from qmt_plugin.backends._dispatch import export_circuits
from qmt_plugin.backends._program import Program, read_qubits
from qmt_plugin.operators._povm import POVM
from qmt_plugin.probes._families import pauli
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._data import MAX_COUNT, SAMPLINGS, TomographyData
from qmt_plugin.tomography._reconstruct import METHODS, reconstruct
from qmt_plugin.tomography._result import TomographyResult

logger = logging.getLogger(__name__)


class MeasurementTomography:
    """Finds the POVM that a measurement really performs, on a backend of either SDK.

    Args:
        physical_qubits: The device's qubits, by number or, on Qibolab, by name. These are the
            ones measured: circuits are never routed.
        measurement: A Qiskit or Qibo circuit whose qubit ``k`` runs on ``physical_qubits[k]``. If
            it measures nothing, every qubit is measured at its end. The default is plain readout.
        ancillas: The circuit's qubits that start in ``|0>``. The POVM acts on the others.
        probes: The states to send in. The default is ``qmt.probes.pauli``.

    Example:
        >>> from qiskit_aer import AerSimulator
        >>> result = MeasurementTomography([0]).run(AerSimulator(), shots=1000, seed=1)
        >>> result.data.counts[:2].tolist()
        [[1000, 0], [0, 1000]]
    """

    def __init__(
        self,
        physical_qubits: Iterable[int | str],
        measurement: object = None,
        *,
        ancillas: Iterable[int] = (),
        probes: ProbeSet | None = None,
    ) -> None:
        from qiskit import QuantumCircuit

        from qmt_plugin.backends._measurement import read_measurement

        self._qubits = read_qubits(physical_qubits)
        self._plain_readout = measurement is None
        self._measurement = read_measurement(
            QuantumCircuit(len(self._qubits)) if measurement is None else measurement, ancillas
        )
        if self._measurement.num_qubits != len(self._qubits):
            raise InputError(
                f"The measurement has {self._measurement.num_qubits} qubits, but physical_qubits "
                f"has {len(self._qubits)}; give one for each, ancillas included."
            )
        width = len(self._measurement.inputs)
        self._num_outcomes = 2**self._measurement.num_clbits
        remedy = "Characterise fewer qubits at a time."
        require_room((self._num_outcomes, 4**width), f"The effects on {width} qubits", remedy)
        self._probes = pauli(width) if probes is None else instance_of(probes, "probes", ProbeSet)
        if self._probes.dim != 2**width:
            raise InputError(
                f"The probes have dimension {self._probes.dim}; give {2**width}, for the {width} "
                "qubits that are not ancillas."
            )
        require_room((len(self._probes), self._num_outcomes // 2), "The counts", remedy)
        self._probes.require_complete()

    @property
    def probes(self) -> ProbeSet:
        """The states that are sent in, in the order of the circuits."""
        return self._probes

    def circuits(self, sdk: str = "qiskit", *, backend: object = None) -> list[Any]:
        """Return one new circuit per probe, on the physical qubits, for ``analyze``.

        Qibo circuits measure the highest clbit first, so their keys read like Qiskit's.

        Args:
            sdk: ``"qiskit"`` or ``"qibo"``.
            backend: If given, the circuits are in its native gates and need no transpiling, which
                could move them to other qubits.
        """
        from qmt_plugin.backends._preparation import preparations

        program = Program(self._qubits, preparations(self._probes), self._measurement)
        circuits = export_circuits(program, sdk, backend)
        if sdk == "qiskit":
            for circuit, label in zip(circuits, self._probes.labels, strict=True):
                circuit.metadata = {"probe": label}
        return circuits

    def run(
        self,
        backend: object,
        *,
        shots: ArrayLike,
        seed: Seed = None,
        sampling: str = "fixed",
        method: str = "pls",
    ) -> TomographyResult:
        """Send in every probe, and reconstruct the POVM.

        Args:
            backend: A Qiskit ``BackendV2`` or ``SamplerV2``, a Qibo or Qibolab backend, a
                ``SimulatedDetector``, or a function ``(probes, shots) -> counts``. A function
                gets a ``ProbeSet`` and one int, and returns an array ``(probes, outcomes)`` whose
                rows sum to that int. Unequal shots take one call for each value.
            shots: The shots of each probe: one number for all, or one per probe.
            seed: Fixes the counts on a simulator. It overrides any seed of the backend's own.
            sampling: ``"random"`` draws the probe of each shot at random, so that ``shots`` is
                only the average.
            method: The estimator, as in ``reconstruct``.

        Raises:
            InputError: The backend cannot run this as it is. Nothing has been submitted.
            BackendError: A job failed, or did not return the shots asked for.
        """
        one_of(method, "method", METHODS)
        rng = generator(seed)
        allocation = self._allocate(shots, one_of(sampling, "sampling", SAMPLINGS), rng)
        ideal = self._ideal
        if takes_states(backend):
            counts = detector_counts(backend, self._probes, allocation, rng)
            if self._plain_readout and counts.shape[1] != self._num_outcomes:
                # No circuit says what this detector ought to measure.
                ideal = None
            else:
                self._require_outcomes(counts.shape[1])
        else:
            counts = circuit_counts(
                backend, self._qubits, self._measurement, self._probes, allocation, rng
            )
        labels = backend.povm.labels if isinstance(backend, SimulatedDetector) else None
        data = TomographyData(self._probes, counts, outcome_labels=labels, sampling=sampling)
        return reconstruct(data, method, ideal=ideal)

    def analyze(self, counts: object, method: str = "pls") -> TomographyResult:
        """Reconstruct the POVM from the results of running ``circuits()`` yourself.

        Args:
            counts: A Qiskit ``Result`` or sampler result; a list with each circuit's counts,
                frequencies or Qibo result, exactly as the SDK gave them; or an array of shape
                ``(probes, outcomes)``.
            method: The estimator, as in ``reconstruct``.
        """
        from qmt_plugin.backends._results import read_results

        table = read_results(counts, self._probes.labels, self._measurement)
        data = TomographyData(self._probes, table)
        self._require_outcomes(data.counts.shape[1])
        return reconstruct(data, method, ideal=self._ideal)

    @cached_property
    def _ideal(self) -> POVM | None:
        from qmt_plugin.backends._branching import ideal_effects
        from qmt_plugin.backends._conditions import NoIdealError

        try:
            return POVM(ideal_effects(self._measurement))
        except NoIdealError as error:
            logger.warning("The result will have no ideal POVM. %s", error)
            return None

    def _allocate(self, shots: ArrayLike, sampling: str, rng: np.random.Generator) -> IntArray:
        size = len(self._probes)
        allocation = shots_per_probe(shots, size)
        if sampling == "random":
            total = size * int(allocation[0])
            if np.ndim(shots) or total > MAX_COUNT:
                raise InputError(
                    "sampling='random' shares out the shots itself; give shots as one number, "
                    f"the average per probe, of at most {MAX_COUNT // size}."
                )
            return rng.multinomial(total, np.full(size, 1 / size))
        if not allocation.all():
            self._probes.subset(allocation > 0).require_complete()
        return allocation

    def _require_outcomes(self, num_outcomes: int) -> None:
        if num_outcomes != self._num_outcomes:
            raise InputError(
                f"The counts have {num_outcomes} outcomes, but the measurement has "
                f"{self._num_outcomes}; give one column for every value of its clbits."
            )

    def __repr__(self) -> str:
        return f"<MeasurementTomography: qubits {list(self._qubits)}, {len(self._probes)} probes>"
