"""The measurement under test, which every kind of tomography sends its probes into."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from qmt_plugin._checks import instance_of, read_qubits, require_room, whole_number
from qmt_plugin._errors import InputError, QMTWarning
from qmt_plugin._types import IntArray, Qubit
from qmt_plugin.backends._device import CircuitDevice, Device, StateDevice
from qmt_plugin.jobs._cost import Cost
from qmt_plugin.jobs._journal import journal
from qmt_plugin.jobs._rounds import Request, cost_of, take
from qmt_plugin.operators._povm import POVM
from qmt_plugin.probes._families import haar
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._result import TomographyResult

if TYPE_CHECKING:
    from qmt_plugin.circuits._measurement import Measurement
    from qmt_plugin.circuits._table import CircuitTable


Result = TypeVar("Result", bound=TomographyResult)

TOO_LARGE = (
    "Characterise fewer qubits at a time, or use ReadoutCalibration, which measures a whole device "
    "qubit by qubit or in clusters."
)


class MeasurementUnderTest:
    """A measurement circuit on physical qubits, or a detector that is known by its dimension."""

    def __init__(
        self,
        physical_qubits: Iterable[Qubit] | None,
        measurement: object,
        ancillas: Iterable[int],
        dim: int | None,
    ) -> None:
        self.qubits: tuple[Qubit, ...] = ()
        self._measurement: Measurement | None = None
        self._has_circuit = measurement is not None
        if (physical_qubits is None) == (dim is None):
            raise InputError(
                "Give either physical_qubits, for a backend that runs circuits, or dim, for a "
                "detector that takes states."
            )
        if physical_qubits is None:
            if measurement is not None or ancillas:
                raise InputError(
                    "A measurement circuit and ancillas need physical_qubits, not dim."
                )
            self.dim = whole_number(dim, "dim", minimum=2)
            require_room((2, self.dim**2), f"The effects in dimension {dim}", "Lower it.")
            return

        from qiskit import QuantumCircuit

        from qmt_plugin.circuits._measurement import read_measurement

        self.qubits = read_qubits(physical_qubits)
        self._measurement = read_measurement(
            QuantumCircuit(len(self.qubits)) if measurement is None else measurement,
            ancillas,
            self.qubits,
        )
        if self._measurement.num_qubits != len(self.qubits):
            raise InputError(
                f"The measurement has {self._measurement.num_qubits} qubits, but physical_qubits "
                f"has {len(self.qubits)}; give one for each, ancillas included."
            )
        width = len(self._measurement.inputs)
        self.dim = 2**width
        require_room((self.num_outcomes, 4**width), f"The effects on {width} qubits", TOO_LARGE)

    @property
    def measurement(self) -> "Measurement":
        """The circuit."""
        if self._measurement is None:
            raise InputError(
                "An experiment with dim= has no circuits. Run it on a SimulatedDetector or a "
                "function (probes, shots) -> counts, or give physical_qubits in place of dim."
            )
        return self._measurement

    @property
    def num_outcomes(self) -> int:
        """The number of values of the circuit's clbits."""
        return 2**self.measurement.num_clbits

    def known_outcomes(self, device: Device) -> int | None:
        """Return the number of outcomes, if that is known before the device has run."""
        if device.detector_povm is not None:
            return device.detector_povm.num_outcomes
        return self.num_outcomes if self._has_circuit or isinstance(device, CircuitDevice) else None

    def checked(self, probes: ProbeSet) -> ProbeSet:
        """Return a user's probes if they have the right dimension."""
        if instance_of(probes, "probes", ProbeSet).dim != self.dim:
            raise InputError(
                f"The probes have dimension {probes.dim}; give {self.dim}, that of the measured "
                "system without any ancillas."
            )
        return probes

    def table(self, probes: ProbeSet) -> "CircuitTable":
        """Return the circuits that send in these probes."""
        from qmt_plugin.circuits._preparation import preparations
        from qmt_plugin.circuits._table import CircuitTable

        measurement = self.measurement
        table = CircuitTable(self.qubits, preparations(probes), measurement)
        return replace(table, style="u") if journal().revision == 1 else table

    def cost(self, device: Device, probes: ProbeSet, shots: IntArray, exact: bool = False) -> Cost:
        """Return what ``collect`` would take."""
        if isinstance(device, CircuitDevice):
            return cost_of([self._request(device, probes, shots, exact)])
        assert isinstance(device, StateDevice)
        return device.cost(shots)

    def _request(
        self, device: CircuitDevice, probes: ProbeSet, shots: IntArray, exact: bool
    ) -> Request:
        runner, stage = device.runner(self.table(probes)), {"probes": probes, "shots": shots}
        return Request(runner, shots, self.measurement.num_clbits, stage, counted=True, exact=exact)

    def collect(
        self,
        device: Device,
        probes: ProbeSet,
        shots: IntArray,
        rng: np.random.Generator,
        exact: bool = False,
    ) -> TomographyData:
        """Send in each probe as often as ``shots`` says, and with ``exact`` no more often."""
        if isinstance(device, CircuitDevice):
            return TomographyData(probes, *take([self._request(device, probes, shots, exact)], rng))
        assert isinstance(device, StateDevice)
        counts = device.counts(probes, shots, rng)
        if self._has_circuit:
            self.require_outcomes(counts.shape[1])
        labels = None if device.detector_povm is None else device.detector_povm.labels
        return TomographyData(probes, counts, outcome_labels=labels)

    def facts(self, device: Device, **options: Any) -> dict[str, Any]:
        """Return what a checkpoint of this measurement on a backend must agree on."""
        facts: dict[str, Any] = {"qubits": self.qubits, "dim": self.dim}
        if self._measurement is not None:
            from qmt_plugin.circuits._digest import circuit_digest

            facts["inputs"], facts["readout"] = self._measurement.inputs, self._measurement.readout
            facts["circuit"] = circuit_digest(self._measurement)
        return facts | options | device.facts(self.qubits)

    def require_entangling(self, device: Device) -> None:
        """Refuse, before any shot is spent, a backend that cannot prepare entangled probes."""
        if isinstance(device, CircuitDevice):
            device.runner(self.table(haar(self.dim, 1, seed=0)))

    def placed(self, result: Result, device: Device | None = None) -> Result:
        """Return the result with its physical qubits, and the backend that was run."""
        inputs = () if self._measurement is None else self._measurement.inputs
        provenance = dict(result.provenance)
        if device is not None:
            provenance["backend"] = device.name
        qubits = tuple(self.qubits[index] for index in inputs)
        return replace(result, physical_qubits=qubits, provenance=provenance)

    def require_outcomes(self, num_outcomes: int) -> None:
        """Refuse counts that the circuit cannot have given."""
        if num_outcomes != self.num_outcomes:
            raise InputError(
                f"The counts have {num_outcomes} outcomes, but the measurement has "
                f"{self.num_outcomes}; give one column for every value of its clbits."
            )

    def ideal(self, data: TomographyData) -> POVM | None:
        """Return what ought to have given these data, if a circuit says so."""
        if self._measurement is None or data.counts.shape[1] != self.num_outcomes:
            return None
        return self._ideal

    @cached_property
    def _ideal(self) -> POVM | None:
        from qmt_plugin.circuits._branching import ideal_effects
        from qmt_plugin.circuits._conditions import NoIdealError

        try:
            return POVM(ideal_effects(self.measurement))
        except NoIdealError as error:
            warnings.warn(f"The result will have no ideal POVM. {error}", QMTWarning, stacklevel=2)
            return None

    def __str__(self) -> str:
        return f"qubits {list(self.qubits)}" if self.qubits else f"dimension {self.dim}"
