"""The readout of a whole device, from a few circuits that probe all qubits at once."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial, reduce
from operator import add
from typing import Any, Self, TypeAlias

import numpy as np

from qmt_plugin.backends._device import CircuitDevice, Device, StateDevice
from qmt_plugin.base._checks import flag, listed, read_qubits, whole_number
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._files import FilePath
from qmt_plugin.base._types import (
    Backend,
    Circuit,
    CircuitBackend,
    Clusters,
    Flips,
    Group,
    IntArray,
    Qubit,
    Results,
    Sdk,
    Seed,
)
from qmt_plugin.estimation._reporting import UnmeasuredHeat
from qmt_plugin.experiments._experiment import Experiment
from qmt_plugin.io._points import QUBITS
from qmt_plugin.jobs._cost import Cost
from qmt_plugin.jobs._journal import journal
from qmt_plugin.jobs._resume import resumable
from qmt_plugin.jobs._rounds import Request, cost_of, take
from qmt_plugin.operators._pauli import EIGENSTATE_LABELS
from qmt_plugin.preparation._preparation import Preparation, PreparationChoice, PreparationLike
from qmt_plugin.probes._simultaneous import (
    balanced_signs,
    cluster_probes,
    most_cluster_circuits,
    pair_probes,
)
from qmt_plugin.readout._crosstalk import CrosstalkTest, joined, screen
from qmt_plugin.readout._executor_results import is_executor_result
from qmt_plugin.readout._model import SIGNIFICANCE, ReadoutModel
from qmt_plugin.readout._points import FEWEST_POINTS
from qmt_plugin.readout._qubits import read_clusters, read_couplings
from qmt_plugin.readout._record import Record
from qmt_plugin.summaries._summary import first_few

# A cluster of four takes 2,592 circuits beside other qubits.
_LARGEST_CLUSTER = 4
# The keys in the first circuit's metadata that say which design was exported.
_COUPLINGS = "qmt_couplings"
_LEFT_OUT = "qmt_left_out"

# Another design gives about 1/4. Crosstalk would have to flip two shots in three to reach this.
_MOST_SCATTER = 0.12

_Couplings: TypeAlias = tuple[tuple[Qubit, Qubit], ...]


class ReadoutCalibration(Experiment):
    """Measures the POVM of every qubit, or cluster of qubits, on a backend of either SDK.

    Args:
        physical_qubits: The qubits to calibrate, by number or by Qibolab name. If these are all
            of a device's, its faulty and untuned ones are left out with a warning.
        clusters: ``None`` takes each qubit alone, in at most 24 circuits. A list such as
            ``[(1, 2), (5, 6)]`` gives those qubits joint POVMs. ``"auto"`` tests all pairs for
            crosstalk, in 36 circuits for each factor of 3 in the width, and joins those it finds.
        max_cluster_size: The most qubits that ``"auto"`` joins, up to 4. Clusters of more than two
            take a second job.
        coupling_map: The pairs of neighbours, whose probes vary independently. They are the
            backend's by default. Failing that, they follow the order of the qubits.
        preparation: ``"measured"`` tells the errors of preparation from those of the detectors, in
            42 circuits that take the place of the usual ones. Clusters take theirs too. A
            ``Preparation`` reuses an earlier measurement, or gives populations.
        tilts: ``False`` prepares basis states alone, in at most 8 circuits without clusters. The
            model then knows the flips, and nothing of tilts. Of a ``preparation`` it measures only
            the populations, in 5 circuits.
        instructions: A device's other readings to calibrate beside ``measure``, such as
            ``["measure_2"]``. Each takes the design's circuits once more.
        iq: Whether to take IQ points in place of bits, from Qibolab or IBM, for a model like that
            of ``ReadoutModel.from_iq``. That takes 4 circuits, and none of the options above.
        levels: With points from Qibolab, 3 also prepares the third level, in 9 circuits.

    Example:
        >>> from qiskit_aer import AerSimulator
        >>> model = qmt.ReadoutCalibration([0, 1]).run(AerSimulator(), shots=1000, seed=1)
        >>> model.expectation_value({"01": 100}, "ZZ", [0, 1]).value
        -1.0
    """

    def __init__(
        self,
        physical_qubits: Iterable[Qubit],
        clusters: Clusters = None,
        *,
        max_cluster_size: int = 3,
        coupling_map: Iterable[Sequence[Qubit]] | None = None,
        preparation: PreparationLike = "ideal",
        tilts: bool = True,
        instructions: Iterable[str] = (),
        iq: bool = False,
        levels: int = 2,
    ) -> None:
        self._instructions = _other_readings(instructions)
        self._qubits = read_qubits(physical_qubits)
        self._choice = PreparationChoice.of(preparation, has_state=False)
        self._tilts, self._iq = flag(tilts, "tilts"), flag(iq, "iq")
        self._levels = whole_number(levels, "levels", minimum=2, maximum=3)
        if self._levels > 2 and not self._iq:
            raise InputError("Bits cannot tell three levels apart; give iq=True with levels=3.")
        if self._iq and (clusters is not None or self._instructions or not self._choice.is_ideal):
            raise InputError(
                "iq=True takes no clusters, instructions or preparation; leave those out."
            )
        if not self._tilts and not self._choice.is_ideal:
            known = () if self._choice.given is None else self._choice.given._qubits.values()
            if any(qubit.counts.sequences for qubit in known):
                raise InputError(
                    "tilts=False takes no errors of pulses: those leave a state off the Z axis, "
                    'where a reading depends on the tilt. Give preparation="measured" instead.'
                )
            self._choice = replace(self._choice, skips_pulses=True)
        self._groups = read_clusters(clusters, self._qubits, _LARGEST_CLUSTER)
        self._largest = whole_number(max_cluster_size, "max_cluster_size", minimum=2)
        if self._largest > _LARGEST_CLUSTER:
            raise InputError(
                f"max_cluster_size is {self._largest}, and each qubit takes six times the "
                f"circuits; give at most {_LARGEST_CLUSTER}."
            )
        self._couplings = () if coupling_map is None else read_couplings(coupling_map, self._qubits)
        # The couplings behind each call of circuits(), the latest last.
        self._exported: list[_Couplings] = []
        # How the latest circuits measure the preparation.
        self._exported_protocol: dict[str, Any] = {}
        # What made the latest circuits instead, if those leave faulty qubits out.
        self._working: ReadoutCalibration | None = None

    @property
    def physical_qubits(self) -> tuple[Qubit, ...]:
        """The qubit behind each clbit of the latest circuits."""
        return (self._working or self)._qubits

    @property
    def probes(self) -> list[str]:
        """The probe of each of the latest ``circuits()``, with the first qubit rightmost.

        Circuits that measure the preparation come after those, and have none.
        """
        if self._working is not None:
            return self._working.probes
        if self._iq:
            return self._level_design()[1]
        return self._probes(self._exported[-1] if self._exported else self._couplings)

    def circuits(self, sdk: Sdk = "qiskit", *, backend: CircuitBackend | None = None) -> list[Any]:
        """Return new circuits on the physical qubits, for ``analyze``.

        Qibo circuits measure the highest clbit first, so their keys read like Qiskit's.

        Args:
            sdk: ``"qiskit"`` or ``"qibo"``.
            backend: If given, the circuits are in its native gates and need no transpiling, which
                could move them to other qubits. The probes then follow its couplings, as in a run.
        """
        device = CircuitDevice.for_export(sdk, backend)
        working = self._without_faulty(device)
        if working is not self:
            self._working = working
            left_out = [qubit for qubit in self._qubits if qubit not in working._qubits]
            return working._circuits(device, {_LEFT_OUT: left_out})
        self._working = None
        return self._circuits(device, {})

    def _circuits(self, device: CircuitDevice, design: dict[str, Any]) -> list[Any]:
        from qmt_plugin.circuits._results import labelled
        from qmt_plugin.experiments._preparation_protocol import PROTOCOL, PreparationProtocol
        from qmt_plugin.experiments._readout_jobs import probe_table

        if self._iq:
            return self._point_circuits(device, design)
        couplings = self._couplings_on(device)
        protocol = PreparationProtocol.on(device, self._qubits, self._choice, exported=True)
        circuits, labels = [], self._labels(couplings)
        if labels:
            table = probe_table(self._qubits, self._design(couplings), {}, self._as_pulses)
            circuits = device.circuits(table)
        if protocol is not None:
            circuits, labels = circuits + protocol.circuits(device, {}), labels + protocol.labels
            design[PROTOCOL] = self._exported_protocol = protocol.header
        for name in self._instructions_on(device):
            table = probe_table(self._qubits, self._probing(couplings), {}, self._as_pulses, name)
            circuits += device.circuits(table)
            labels += [f"{name} {row}" for row in range(len(table))]
        self._exported = [*(other for other in self._exported if other != couplings), couplings]
        design |= {_COUPLINGS: [list(pair) for pair in couplings]} if couplings else {}
        return labelled(circuits, labels, self._owner, **design)

    def analyze(
        self,
        counts: Results,
        *,
        backend: str | None = None,
        time: datetime | None = None,
        circuits: Sequence[Circuit] | None = None,
    ) -> ReadoutModel:
        """Return the model from the results of ``circuits()``.

        With ``"auto"`` there is no second job, so clusters grow only as far as the probes allow.

        Args:
            counts: A Qiskit result, or a list with each circuit's counts, ``BitArray`` or Qibo
                result.
            backend: The name of the device.
            time: When the circuits ran.
            circuits: The circuit behind each result. Plain counts need these if another
                experiment made them for a backend, whose couplings shape the design.
        """
        from qmt_plugin.circuits._results import (
            circuit_results,
            labels_of,
            metadata_of,
            with_labels_of,
        )

        if isinstance(counts, Mapping) and not is_executor_result(counts):
            raise InputError(
                f"counts has type {type(counts).__name__}; give a list with the result of each "
                "circuit. ReadoutModel.from_counts takes counts by probe."
            )
        entries = with_labels_of(circuits, circuit_results(counts))
        experiment = self._working or self
        if labels_of(entries) is not None:
            left_out = [
                q for metadata in map(metadata_of, entries) for q in metadata.get(_LEFT_OUT, ())
            ]
            experiment = self._without(left_out) if left_out else self
        return experiment._analyzed(entries, backend, time)

    def _analyzed(
        self, entries: list[Any], backend: str | None, time: datetime | None
    ) -> ReadoutModel:
        from qmt_plugin.circuits._results import in_circuit_order, owners_of
        from qmt_plugin.experiments._point_jobs import read_levels
        from qmt_plugin.experiments._preparation_protocol import split_off_preparation

        for owner in owners_of(entries) - {self._owner}:
            raise InputError(
                f"Some results are of another calibration ({owner}). Analyse them with the "
                "experiment that made their circuits."
            )
        if self._iq:
            design, labels = self._level_design()
            points = read_levels(in_circuit_order(entries, labels), self._qubits, design)
            return ReadoutModel.from_iq(
                points, backend=backend, time=time, coupling_map=self._couplings
            )
        entries, others = self._split_off_instructions(entries)
        whole = entries
        entries, preparation, record = split_off_preparation(
            whole, self._qubits, self._choice, self._exported_protocol
        )
        known = self._possible_couplings(whole, len(entries))
        couplings = known[0]
        if not self._from_sequences:
            record, couplings = self._read(entries, known)
        elif entries:
            raise InputError(
                f"counts holds {len(whole)} results; give {len(whole) - len(entries)}, one for "
                "each circuit."
            )
        assert record is not None
        fit = partial(
            ReadoutModel._fitted,
            groups=self._groups,
            backend=backend,
            time=time,
            coupling_map=couplings,
            largest=self._largest,
            preparation=preparation,
        )
        variants = {name: fit(variant) for name, variant in others.items()}
        return fit(record, from_sequences=self._from_sequences, variants=variants)

    def _split_off_instructions(self, entries: list[Any]) -> tuple[list[Any], dict[str, Record]]:
        """Read the results of the other readings, which come last unless they have labels."""
        from qmt_plugin.circuits._results import labels_of
        from qmt_plugin.experiments._readout_jobs import read_record

        records = {}
        for name in reversed(self._instructions):
            probes = self._probing(self._possible_couplings(entries, -1)[0])
            labels = [f"{name} {row}" for row in range(len(probes))]
            found = labels_of(entries) or ([""] * len(entries) + labels)[len(labels) :]
            named = [entry for entry, label in zip(entries, found, strict=True) if label in labels]
            entries = [
                entry for entry, label in zip(entries, found, strict=True) if label not in labels
            ]
            records[name] = read_record(named, self._qubits, probes, labels)
        return entries, records

    def _read(self, entries: list[Any], known: Sequence[_Couplings]) -> tuple[Record, _Couplings]:
        """Read results under the design that they fit, which may be the first release's."""
        from qmt_plugin.circuits._results import labels_of
        from qmt_plugin.experiments._readout_jobs import contrast, read_record, scatter

        def records(aligned: bool) -> dict[_Couplings, Record]:
            designs = {
                kind: (self._design(kind, aligned), self._labels(kind, aligned)) for kind in known
            }
            return {
                kind: read_record(entries, self._qubits, *design)
                for kind, design in designs.items()
            }

        if (labels := labels_of(entries)) is not None:
            return records(set(labels) != set(self._labels(known[0], False)))[known[0]], known[0]
        # Under any design but its own, a qubit seems to answer one probe in opposite ways.
        present, first = (
            min(records(alignment).items(), key=lambda pair: scatter(pair[1]))
            for alignment in (True, False)
        )
        # Each release's design gives the other's counts a detector that hardly reads Z at all.
        is_first = not self._exported and contrast(first[1]) > max(0.5, contrast(present[1]) + 0.1)
        couplings, record = first if is_first else present
        if scatter(record) > _MOST_SCATTER:
            raise InputError(
                "These counts contradict the probes that this experiment expects. Give the "
                "circuits that you ran as circuits=, in the order of the counts."
            )
        return record, couplings

    def run(
        self,
        backend: Backend,
        *,
        shots: int,
        seed: Seed = None,
        checkpoint: FilePath | None = None,
        relaxation_time: float | None = None,
    ) -> ReadoutModel:
        """Run the circuits, and return the model.

        Args:
            backend: A Qiskit ``BackendV2`` or ``SamplerV2``, a Qibo or Qibolab backend, a
                ``SimulatedDetector`` or a function ``(probes, shots) -> counts``.
            shots: The shots of each circuit. Beyond three qubits, each qubit gets each of its six
                probes in at least four circuits.
            seed: Fixes the outcomes on a simulator.
            checkpoint: A file that keeps every job as it finishes. The same call resumes from it.
            relaxation_time: On Qibolab, the nanoseconds between shots, if not the platform's.

        Raises:
            InputError: The backend cannot run this. Nothing has been submitted.
            BackendError: A job failed, or did not return the shots asked for.
        """
        shots, device = whole_number(shots, "shots"), Device.of(backend, relaxation_time)

        working = self._without_faulty(device)

        def facts() -> dict[str, Any]:
            run_facts = {"qubits": working._qubits, "shots": shots, **self._choice.facts()}
            run_facts |= {} if self._tilts else {"tilts": False}
            run_facts |= {"instructions": self._instructions} if self._instructions else {}
            run_facts |= {"levels": self._levels} if self._iq else {}
            return run_facts | device.facts(working._qubits)

        with resumable(self, facts, seed, checkpoint) as rng:
            model = (working._run_points if self._iq else working._run)(device, shots, rng)
        if isinstance(device, CircuitDevice) and not device.is_simulator and self._choice.is_ideal:
            model._heat = UnmeasuredHeat()
        return model

    def _level_design(self) -> tuple[IntArray, list[str]]:
        from qmt_plugin.experiments._point_jobs import level_design, level_labels

        return (design := level_design(len(self._qubits), self._levels)), level_labels(design)

    def _point_circuits(self, device: CircuitDevice, design: dict[str, Any]) -> list[Any]:
        from qmt_plugin.circuits._results import labelled
        from qmt_plugin.experiments._point_jobs import level_table

        if device.sdk == "qibo" or self._levels > 2:
            raise InputError("No circuit can ask Qibolab for IQ points, or hold RX12. Call run.")
        levels, labels = self._level_design()
        circuits = device.circuits(level_table(self._qubits, levels))
        return labelled(circuits, labels, self._owner, **design, **{QUBITS: list(self._qubits)})

    def _run_points(self, device: Device, shots: int, rng: np.random.Generator) -> ReadoutModel:
        from qmt_plugin.experiments._point_jobs import points_request, require_points

        device, design = require_points(device, self._levels), self._level_design()[0]
        if shots * len(design) < FEWEST_POINTS * self._levels:
            raise InputError(
                f"shots is {shots}; each level needs {FEWEST_POINTS} IQ points or more."
            )
        (points,) = take([points_request(device, self._qubits, design, shots)], rng)
        now, couplings = datetime.now(UTC), self._couplings_on(device)
        model = ReadoutModel.from_iq(points, backend=device.name, time=now, coupling_map=couplings)
        model._fingerprints = {
            q: fingerprint.text for q, fingerprint in device.fingerprints(self._qubits, {}).items()
        }
        return model

    def _run(self, device: Device, shots: int, rng: np.random.Generator) -> ReadoutModel:
        from qmt_plugin.experiments._preparation_protocol import PreparationStep
        from qmt_plugin.experiments._readout_jobs import record_request

        step, records = PreparationStep(device, self._qubits, self._choice), dict[str, Record]()
        beside, probes = step.requests(shots), self._probing(self._couplings_on(device))
        for name in self._instructions_on(device):
            assert isinstance(device, CircuitDevice)
            request = record_request(device, self._qubits, probes, shots, {}, self._as_pulses, name)
            beside.append(request.then(partial(records.__setitem__, name)))
        model = self._plain_model(device, shots, rng, step, beside)
        for name, record in records.items():
            model._variants[name] = ReadoutModel._fitted(
                record,
                self._groups,
                model.backend,
                model.time,
                model._couplings,
                largest=self._largest,
                preparation=step.preparation,
            )
        return model

    def _plain_model(
        self, device: Device, shots: int, rng: np.random.Generator, step: Any, beside: list[Request]
    ) -> ReadoutModel:
        """Calibrate ``measure``, with these requests in the first round."""
        from qmt_plugin.experiments._readout_jobs import take_record

        qubits, couplings, aligned = (
            self._qubits,
            self._couplings_on(device),
            journal().revision > 2,
        )
        if self._from_sequences:
            take(beside, rng)
            return self._model(device, step.record, self._groups, {}, step.preparation)
        probes, as_pulses = self._design(couplings, aligned), self._as_pulses
        record = take_record(device, qubits, probes, shots, rng, as_pulses, beside)
        groups, found = self._groups, screen(record, SIGNIFICANCE)
        if groups is None:
            groups = joined(list(found.pairs), qubits, self._largest)
            if not all(record.determines([*map(qubits.index, group)]) for group in groups):
                probes = cluster_probes(groups, qubits, couplings, aligned, self._tilts)
                record += take_record(device, qubits, probes, shots, rng, as_pulses)
        return self._model(device, record, groups, {}, step.preparation, found)

    def _requests(
        self,
        device: CircuitDevice,
        shots: int,
        poles: int,
        flips: Flips,
        earlier: ReadoutModel | None,
        receive: Callable[[ReadoutModel, Record], None],
        reports_crosstalk: bool,
    ) -> list[Request]:
        """Return the requests of an estimator's round, whose model adds to any earlier shots.

        Each circuit of the design gets ``shots``, and the probes 0 and 1 get ``poles`` more.
        """
        from qmt_plugin.experiments._preparation_protocol import PreparationStep
        from qmt_plugin.experiments._readout_jobs import record_request

        step, records = PreparationStep(device, self._qubits, self._choice, flips), list[Record]()

        def fitted(_: object) -> None:
            new = reduce(add, records) if records else step.record
            assert new is not None
            record, preparation = new, step.preparation
            if earlier is not None and earlier._record is not None:
                record = earlier._record + new
                if not shots:
                    preparation = earlier.preparation
                elif not self._choice.reused and earlier.preparation and preparation:
                    preparation = earlier.preparation._with(preparation, pooled=True)
            model = self._model(
                device, record, self._groups, flips, preparation, None, reports_crosstalk
            )
            if earlier is not None:
                model._includes(earlier)
            receive(model, new)

        # The estimator checks a reused preparation once for each call.
        requests, designs = step.requests(shots, check_drift=False) if shots else [], []
        if shots and not self._from_sequences:
            designs.append((self._design(self._couplings_on(device)), shots))
        if poles:
            signs = balanced_signs(len(self._qubits))
            designs.append((signs, -(-2 * poles // len(signs))))
        for probes, each in designs:
            request = record_request(device, self._qubits, probes, each, flips, self._as_pulses)
            requests.append(request.then(records.append))
        return [*requests[:-1], requests[-1].then(fitted)]

    def _model(
        self,
        device: Device,
        record: Record,
        groups: Sequence[Group] | None,
        flips: Flips,
        preparation: Preparation | None,
        found: CrosstalkTest | None = None,
        reports_crosstalk: bool = True,
    ) -> ReadoutModel:
        name, digests = None, {}
        if isinstance(device, CircuitDevice):
            fingerprints = device.fingerprints(self._qubits, flips)
            name, digests = (
                device.name,
                {qubit: fingerprint.text for qubit, fingerprint in fingerprints.items()},
            )
        couplings, now = self._couplings_on(device), datetime.now(UTC)
        return ReadoutModel._fitted(
            record,
            groups,
            name,
            now,
            couplings,
            found,
            fingerprints=digests,
            preparation=preparation,
            from_sequences=self._from_sequences,
            reports_crosstalk=reports_crosstalk,
        )

    @property
    def _as_pulses(self) -> bool:
        return not self._choice.is_ideal

    @property
    def _from_sequences(self) -> bool:
        """Whether the circuits that measure the preparation tell the detectors too."""
        are_single = self._groups is not None and all(len(group) == 1 for group in self._groups)
        measures_pulses = self._choice.reused is None and not self._choice.skips_pulses
        return are_single and self._as_pulses and measures_pulses

    def _without_faulty(self, device: Device) -> Self:
        """Return a calibration of a whole device less its faulty qubits, or any other as it is."""
        if not isinstance(device, CircuitDevice):
            return self
        faulty, every = device.capabilities.faulty, set(device.capabilities.qubits)
        is_whole = every == set(self._qubits) and every != faulty
        in_clusters = {qubit for group in self._groups or () if len(group) > 1 for qubit in group}
        if not faulty or not is_whole or faulty & in_clusters:
            return self
        warn(
            "These qubits are faulty or not tuned, and are left out: "
            f"{first_few([qubit for qubit in self._qubits if qubit in faulty])}."
        )
        return self._without(faulty)

    def _without(self, left_out: Collection[Qubit]) -> Self:
        rest = copy.copy(self)
        rest._working = None
        rest._qubits = tuple(qubit for qubit in self._qubits if qubit not in left_out)
        if self._groups is not None:
            rest._groups = [group for group in self._groups if group[0] not in left_out]
        rest._couplings, rest._exported = read_couplings(self._couplings, rest._qubits), []
        return rest

    def _with_later_rounds(self, first: Cost, device: Device, options: Mapping[str, Any]) -> Cost:
        from qmt_plugin.experiments._readout_jobs import record_request

        qubits = self._without_faulty(device)._qubits
        size = min(self._largest, len(qubits))
        if self._groups is not None or size <= 2:
            return first
        rows = most_cluster_circuits(size, len(qubits), self._tilts)
        probes = np.zeros((rows, len(qubits)), dtype=np.int64)
        shots = whole_number(options["shots"], "shots")
        if isinstance(device, StateDevice):
            return first._with_later(device.cost(np.full(len(probes), shots)))
        assert isinstance(device, CircuitDevice)
        return first._with_later(cost_of([record_request(device, qubits, probes, shots, {})]))

    def _design(self, couplings: Sequence[tuple[Qubit, Qubit]], aligned: bool = True) -> IntArray:
        if self._from_sequences:
            return np.zeros((0, len(self._qubits)), dtype=np.int64)
        return self._probing(couplings, aligned)

    def _probing(self, couplings: Sequence[tuple[Qubit, Qubit]], aligned: bool = True) -> IntArray:
        """Return the probes of a reading that the preparation's circuits do not tell."""
        if self._groups is None:
            return pair_probes(len(self._qubits), self._tilts)
        return cluster_probes(self._groups, self._qubits, couplings, aligned, self._tilts)

    def _instructions_on(self, device: Device) -> list[str]:
        """Return the other readings, and refuse a device that does not list them."""
        target = device.capabilities.target if isinstance(device, CircuitDevice) else None
        for name in self._instructions:
            if device.sdk != "qiskit" or (
                device.backend is not None and name not in (target or ())
            ):
                raise InputError(f"{device.name} has no {name!r}; leave it out of instructions.")
        return self._instructions

    @property
    def _owner(self) -> str:
        from qmt_plugin.circuits._results import owner_name

        return owner_name(self._qubits)

    def _couplings_on(self, device: Device) -> _Couplings:
        from qmt_plugin.experiments._readout_jobs import device_couplings

        return self._couplings or read_couplings(device_couplings(device), self._qubits)

    def _possible_couplings(self, entries: Sequence[Any], size: int) -> list[_Couplings]:
        """Return the couplings of each design that these results may come from."""
        from qmt_plugin.circuits._results import labels_of, metadata_of

        if labels_of(entries) is not None:
            carried = [
                metadata[_COUPLINGS]
                for metadata in map(metadata_of, entries)
                if _COUPLINGS in metadata
            ]
            return [read_couplings(carried[0], self._qubits) if carried else self._couplings]
        known = [*reversed(self._exported), self._couplings]
        return [kind for kind in known if len(self._design(kind)) == size] or known[:1]

    def _probes(self, couplings: _Couplings, aligned: bool = True) -> list[str]:
        letters = np.array(list(EIGENSTATE_LABELS))[self._design(couplings, aligned)]
        return ["".join(row[::-1]) for row in letters.tolist()]

    def _labels(self, couplings: _Couplings, aligned: bool = True) -> list[str]:
        # A probe can recur, and results are matched to circuits by these.
        return [
            f"{number}:{probe}" for number, probe in enumerate(self._probes(couplings, aligned))
        ]

    def __repr__(self) -> str:
        return f"<ReadoutCalibration: {len(self._qubits)} qubits>"


def _other_readings(instructions: Iterable[str]) -> list[str]:
    names = (
        [instructions] if isinstance(instructions, str) else listed(instructions, "instructions")
    )
    for name in names:
        if not isinstance(name, str) or not (name == "measure" or name.startswith("measure_")):
            raise InputError(f"instructions holds {name!r}; give names such as 'measure_2'.")
    return [name for name in dict.fromkeys(names) if name != "measure"]
