"""The measurement under test, which every kind of tomography sends its probes into."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from qmt_plugin.backends._device import CircuitDevice, Device, StateDevice
from qmt_plugin.base._checks import instance_of, read_qubits, require_room, whole_number
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._types import IntArray, Qubit
from qmt_plugin.jobs._cost import Cost
from qmt_plugin.jobs._journal import journal
from qmt_plugin.jobs._rounds import Request, cost_of, take
from qmt_plugin.operators._povm import POVM
from qmt_plugin.preparation._preparation import Preparation, PreparationChoice
from qmt_plugin.preparation._probes import UNMEASURED_GATES, PreparedProbes, ProbeGates, flattened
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
        preparation: object = "ideal",
    ) -> None:
        self.choice = PreparationChoice.of(preparation, has_state=False)
        self.qubits: tuple[Qubit, ...] = ()
        self._measurement: Measurement | None = None
        self._has_circuit = measurement is not None
        if (physical_qubits is None) == (dim is None):
            raise InputError(
                "Give either physical_qubits, for a backend that runs circuits, or dim, for a "
                "detector that takes states."
            )
        if physical_qubits is None:
            if measurement is not None or ancillas or not self.choice.is_ideal:
                raise InputError(
                    "A measurement circuit, ancillas and a measured preparation need "
                    "physical_qubits, not dim."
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
    def probed(self) -> tuple[Qubit, ...]:
        """The physical qubits that receive the probes."""
        inputs = () if self._measurement is None else self._measurement.inputs
        return tuple(self.qubits[index] for index in inputs)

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
        from qmt_plugin.circuits._preparation import preparations, probe_gates
        from qmt_plugin.circuits._table import CircuitTable, pulse_layers

        measurement = self.measurement
        table = CircuitTable(self.qubits, preparations(probes), measurement)
        if not self.choice.is_ideal and isinstance(table.preparations, np.ndarray):
            phases, rows = flattened(probe_gates(probes)).phases, np.arange(len(probes))[:, None]
            layers = pulse_layers(measurement.inputs, phases.swapaxes(0, 1), rows, at_start=True)
            return replace(table, preparations=0 * table.preparations, rotations=layers)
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
        beside: Sequence[Request] = (),
    ) -> TomographyData:
        """Send in each probe as often as ``shots`` says, and with ``exact`` no more often."""
        if isinstance(device, CircuitDevice):
            request = self._request(device, probes, shots, exact)
            return TomographyData(probes, take([request, *beside], rng)[0])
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
            facts["circuit"] = circuit_digest(self._measurement.earlier or self._measurement)
        return facts | options | self.choice.facts() | device.facts(self.qubits)

    def require_entangling(self, device: Device) -> None:
        """Refuse, before any shot is spent, a backend that cannot prepare entangled probes."""
        if isinstance(device, CircuitDevice):
            device.runner(self.table(haar(self.dim, 1, seed=0)))

    def placed(
        self, result: Result, device: Device | None = None, probes: PreparedProbes | None = None
    ) -> Result:
        """Return the result with its physical qubits, the backend, and how its probes were made."""
        provenance = dict(result.provenance)
        if device is not None:
            provenance["backend"] = device.name
        if probes is not None and probes.has_circuits:
            warn(UNMEASURED_GATES)
        result.data._prepared = probes
        return replace(result, physical_qubits=self.probed, provenance=provenance, _prepared=probes)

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
            warn(f"The result will have no ideal POVM. {error}")
            return None

    def __str__(self) -> str:
        return f"qubits {list(self.qubits)}" if self.qubits else f"dimension {self.dim}"


class ProbeRounds:
    """The rounds of one tomography, with the probes that were really prepared.

    The preparation is measured, or checked, together with the first.

    Args:
        under_test: What the probes are sent into.
        preparation: The one of results that a user took.
    """

    def __init__(
        self, under_test: MeasurementUnderTest, preparation: Preparation | None = None
    ) -> None:
        self._under_test, self._preparation = under_test, preparation
        self._gates: list[tuple[ProbeGates, ...]] = []

    def collect(
        self,
        device: Device,
        probes: ProbeSet,
        shots: IntArray,
        rng: np.random.Generator,
        exact: bool = False,
        preparation_shots: int = 0,
    ) -> TomographyData:
        """Run one round. The preparation's circuits get as many shots as a probe, by default."""
        under_test = self._under_test
        if under_test.choice.is_ideal or self._preparation is not None:
            return self.credited(under_test.collect(device, probes, shots, rng, exact))
        from qmt_plugin.experiments._preparation_protocol import FEWEST_SHOTS, PreparationStep

        source = under_test.measurement.source
        flips = {under_test.qubits[k]: pair for k, pair in source.flips.items()} if source else {}
        step = PreparationStep(device, under_test.probed, under_test.choice, flips)
        beside = step.requests(max(preparation_shots or int(shots.max()), FEWEST_SHOTS))
        data = under_test.collect(device, probes, shots, rng, exact, beside)
        self._preparation = step.preparation
        return self.credited(data)

    def credited(self, data: TomographyData) -> TomographyData:
        """Return the next round's counts, with the real probes in place of those meant."""
        if self._preparation is None:
            return data
        from qmt_plugin.circuits._preparation import probe_gates

        self._gates.append(gates := probe_gates(data.probes))
        states = PreparedProbes(self._preparation, self._under_test.probed, gates).states()
        meant = data.probes.factors if len(gates) == len(data.probes.factors) else [data.probes]
        factors = [
            ProbeSet(real, probes.labels) for real, probes in zip(states, meant, strict=True)
        ]
        return data._with_probes(ProbeSet.product(factors) if data.probes._factors else factors[0])

    @property
    def prepared(self) -> PreparedProbes | None:
        """How the probes of all rounds depend on the preparation, if that was measured."""
        if self._preparation is None:
            return None
        gates, *later = self._gates
        if later:
            gates = (ProbeGates.concatenated([*map(flattened, self._gates)]),)
        return PreparedProbes(self._preparation, self._under_test.probed, gates)
