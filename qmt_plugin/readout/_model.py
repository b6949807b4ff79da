"""The readout of a whole device, as independent clusters of qubits."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from functools import cached_property
from types import MappingProxyType
from typing import Any, Protocol, Self, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qmt_plugin.base._checks import fraction, instance_of, one_of, qubit_name, whole_number
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._parallel import run_tasks
from qmt_plugin.base._provenance import TWIRLED
from qmt_plugin.base._types import (
    CircuitBackend,
    Clusters,
    ComplexArray,
    Counts,
    CountsDict,
    Group,
    IntArray,
    ManyCounts,
    Measured,
    Observable,
    Qubit,
    RealArray,
)
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._cluster import Cluster, QubitReadout
from qmt_plugin.detectors._cluster_readout import ClusterReadout, cluster_readouts
from qmt_plugin.detectors._detector import Detector
from qmt_plugin.detectors._drift import Drift
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.detectors._prepared_cluster import fitted_cluster, with_real_probes
from qmt_plugin.detectors._rotated_readout import RotatedReadout
from qmt_plugin.estimation._reporting import UnmeasuredHeat, reported, warn_of
from qmt_plugin.operators._linalg import from_spectrum
from qmt_plugin.operators._newton import nearest_effects
from qmt_plugin.operators._observables import (
    NOT_LEAKED,
    PAULI_OF,
    PauliSum,
    as_list,
    is_many,
    pauli_sum,
    warn_of_reordered_qubits,
)
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import dense
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.readout._assignment import (
    Assignment,
    FlipCluster,
    LevelCluster,
    Origin,
    read_assignments,
)
from qmt_plugin.readout._batches import Batch, CircuitCounts
from qmt_plugin.readout._corrected import corrected
from qmt_plugin.readout._crosstalk import CrosstalkTest, joined, screen
from qmt_plugin.readout._drift import ReadoutDrift, drift
from qmt_plugin.readout._figures import shared_figures
from qmt_plugin.readout._levels import (
    Leaked,
    counted_levels,
    doubts_of,
    has_third_outcome,
    level_estimates,
    outcomes_of,
)
from qmt_plugin.readout._model_summary import crosstalk_notes, qubit_table, summary_of
from qmt_plugin.readout._points import are_points, read_points
from qmt_plugin.readout._published import Published, published
from qmt_plugin.readout._quasi import QuasiProbabilities, quasi_probabilities
from qmt_plugin.readout._qubits import (
    LARGEST_CLUSTER,
    MeasuredQubits,
    read_clusters,
    read_couplings,
    read_groups,
    read_measured,
)
from qmt_plugin.readout._randomised import RandomisedShots, is_executor_item
from qmt_plugin.readout._record import Record
from qmt_plugin.readout._shots import qibo_order
from qmt_plugin.summaries._reading import Reading
from qmt_plugin.summaries._result_table import ResultTable
from qmt_plugin.summaries._summary import Summary, Tabulated, counted, first_few
from qmt_plugin.uncertainty._estimate import Derivation, Estimate
from qmt_plugin.uncertainty._sources import Shifts

# The most that the chance may be of reporting any pair on a device without crosstalk.
SIGNIFICANCE = 0.05
# A POVM that was given counts as measured with so many shots.
_EXACT_SHOTS = 1e9
# A Mapping is invariant in its keys, so Group itself would refuse a dict of tuple[int].
GroupT = TypeVar("GroupT", bound=Group)


class ProbeCounts(Protocol):
    """A ``TomographyData``."""

    @property
    def probes(self) -> ProbeSet:
        """The states that were sent in."""

    @property
    def counts(self) -> IntArray:
        """One row for each probe."""

    @property
    def outcome_labels(self) -> tuple[str, ...]:
        """The bit string of each column."""


class ReadoutModel(Tabulated):
    """The POVM of every qubit or cluster of a device, with which counts are corrected.

    ``ReadoutCalibration`` and ``from_counts`` give a model that knows its own uncertainty. POVMs
    that are given here count as exact. ``from_assignment``, ``from_backend`` and
    ``qmt.read_calibration`` take calibrations from elsewhere, which know nothing of tilts.

    Args:
        povms: A POVM for each tuple of physical qubits, such as ``{(0,): one, (1, 2): pair}``. A
            tuple's first qubit is its POVM's qubit 0, and gives bit 0 of the outcome.
        backend: The name of the device.
        time: When it was calibrated.
        coupling_map: Its coupled pairs of qubits, for the plot.

    Example:
        >>> povm = qmt.POVM([[[0.9, 0], [0, 0.2]], [[0.1, 0], [0, 0.8]]])
        >>> model = qmt.ReadoutModel({(4,): povm})
        >>> print(model.expectation_value({"0": 900, "1": 100}, "Z", [4]))
        1.000 ± 0.027
    """

    _reading: Reading | None = None
    _heat: UnmeasuredHeat | None = None

    def __init__(
        self,
        povms: Mapping[GroupT, POVM],
        *,
        backend: str | None = None,
        time: datetime | None = None,
        coupling_map: Iterable[Sequence[Qubit]] = (),
    ) -> None:
        if not isinstance(povms, Mapping) or not povms:
            raise InputError("povms must be a dictionary such as {(0,): povm, (1, 2): pair}.")
        given = {}
        for group, povm in zip(
            read_groups(povms, "povms", LARGEST_CLUSTER), povms.values(), strict=True
        ):
            given[group] = checked = dense(povm, f"The POVM of {group}")
            if not checked.dim == len(checked) == 2 ** len(group):
                raise InputError(
                    f"The POVM of {group} has dimension {checked.dim} and {len(checked)} "
                    f"outcomes; a readout of {counted(len(group), 'qubit')} has "
                    f"{2 ** len(group)} of each."
                )
        clusters = [Cluster.exact(group, povm.effects) for group, povm in given.items()]
        self._store(clusters, backend, time, coupling_map)
        self._povms = given

    def _store(
        self,
        clusters: Sequence[Cluster],
        backend: str | None,
        time: datetime | None,
        coupling_map: Iterable[Sequence[Qubit]],
        unprepared: Sequence[Cluster] | None = None,
    ) -> None:
        self._clusters = tuple(clusters)
        self._cluster_of = {qubit: cluster for cluster in clusters for qubit in cluster.qubits}
        self._detectors = _detectors_of(clusters)
        # What is reported leaves out the leaked qubits, whose readings a correction must undo too.
        self._own_clusters = self._clusters if unprepared is None else tuple(unprepared)
        self._own_detectors = self._detectors if unprepared is None else _detectors_of(unprepared)
        self._preparation: Preparation | None = None
        self._from_sequences = False
        self._backend = None if backend is None else instance_of(backend, "backend", str)
        self._time = None if time is None else instance_of(time, "time", datetime)
        self._couplings = read_couplings(coupling_map, list(self._cluster_of))
        self._record: Record | None = None
        self._origin: Origin | None = None
        self._screen = CrosstalkTest({}, [])
        # A digest of each qubit's simulated noise, if the calibration was run here.
        self._fingerprints: dict[Qubit, str] = {}
        self._variants: dict[str, ReadoutModel] = {}

    @classmethod
    def from_counts(
        cls,
        counts: Mapping[str, CountsDict] | ProbeCounts,
        physical_qubits: Iterable[Qubit] | None = None,
        clusters: Clusters = None,
        *,
        backend: str | None = None,
        time: datetime | None = None,
        coupling_map: Iterable[Sequence[Qubit]] = (),
    ) -> Self:
        """Build a model from counts that were taken elsewhere.

        Args:
            counts: ``{probe: counts}``, or the ``TomographyData`` of ``read_counts``. A probe has
                one of ``0 1 + - r l`` per qubit, and every qubit must meet all six. If all probes
                are basis states, such as all zeros and all ones, every qubit must meet 0 and 1, and
                the model knows nothing of tilts. Nor does it if a probe or an outcome holds a 2.
            physical_qubits: The qubit behind each clbit. The default is the one that a file names,
                or else 0, 1, and so on.
            clusters: As in ``ReadoutCalibration``. With ``"auto"``, a cluster whose joint POVM the
                probes do not determine is left apart, with a warning.
            backend: The name of the device.
            time: When the counts were taken.
            coupling_map: The device's coupled pairs, for the plot.
        """
        qubits = None
        if physical_qubits is not None:
            (qubits,) = read_groups([physical_qubits], "physical_qubits", 2**31)
        elif (named := getattr(counts, "_qubit", None)) is not None:
            qubits = (named,)
        tables: Any = counts._by_probe() if hasattr(counts, "_by_probe") else counts
        if has_third_outcome(tables):
            if clusters is not None:
                raise InputError("Qubits with a third outcome have no clusters; leave those out.")
            found = counted_levels(tables, qubits or tuple(range(len(str(next(iter(tables)))))))
            return cls._assigned(Published(found, Origin("counts"), backend, time, coupling_map))
        record = Record.read(counts, qubits)
        groups = read_clusters(clusters, record.qubits)
        model = cls._fitted(record, groups, backend, time, coupling_map)
        model._reading = getattr(counts, "_reading", None)
        return model

    @classmethod
    def from_assignment(
        cls,
        matrices: Mapping[Any, ArrayLike],
        *,
        shots: int | Mapping[Any, int | Sequence[int]] | None = None,
        backend: str | None = None,
        time: datetime | None = None,
        coupling_map: Iterable[Sequence[Qubit]] = (),
    ) -> Self:
        """Build a model from assignment matrices. It knows nothing of tilts.

        Args:
            matrices: ``A[read, prepared]`` for each physical qubit or tuple of them, so that every
                column sums to 1. A tuple's first qubit is bit 0 of both indices. One qubit may have
                three levels, and more outcomes than levels.
            shots: Those of each prepared state, for the error bars. A dictionary gives each matrix
                its own number, or one for each column. Without it, the matrices count as exact.
            backend: The name of the device.
            time: When it was calibrated.
            coupling_map: Its coupled pairs, for the plot.

        Raises:
            InputError: A matrix is transposed, or its columns are not probabilities.

        Example:
            >>> model = qmt.ReadoutModel.from_assignment({4: [[0.9, 0.2], [0.1, 0.8]]}, shots=1000)
            >>> print(model.expectation_value({"0": 900, "1": 100}, "Z", [4]))
            1.000 ± 0.039
        """
        assignments, origin = read_assignments(matrices, shots), Origin("assignment matrices")
        return cls._assigned(Published(assignments, origin, backend, time, coupling_map))

    @classmethod
    def from_iq(
        cls,
        points: Mapping[Any, ArrayLike],
        *,
        backend: str | None = None,
        time: datetime | None = None,
        coupling_map: Iterable[Sequence[Qubit]] = (),
    ) -> Self:
        """Build a model from single shots in the IQ plane. Its values then come from such points.

        Args:
            points: For each physical qubit, a complex array ``(levels, shots)`` with the points
                after 0, after 1, and if it was prepared, after 2. A last axis may hold I and Q.
            backend: The name of the device.
            time: When it was calibrated.
            coupling_map: Its coupled pairs, for the plot.

        Warns:
            QMTWarning: If a detector is dead, or its labels look swapped.

        Example:
            >>> noise = np.random.default_rng(1).normal(0, 0.3, (3, 20_000, 2)) @ [1, 1j]
            >>> model = qmt.ReadoutModel.from_iq({4: noise[:2] + [[0], [1]]})
            >>> round(model.expectation_value(1 + noise[2, :, None], "Z", [4]).value, 1)
            -1.0
        """
        levels = read_points(points)
        found = [Assignment.of_points(*pair) for pair in levels.items()]
        model = cls._assigned(Published(found, Origin("IQ points"), backend, time, coupling_map))
        return model._with_doubts()

    def _with_doubts(self) -> Self:
        warn_of(doubt for cluster in self._level_clusters for doubt in doubts_of(cluster))
        return self

    @classmethod
    def from_backend(cls, backend: CircuitBackend) -> Self:
        """Build a model from the errors that a backend publishes. No circuit runs.

        It has ``P(1|0)`` and ``P(0|1)`` where both are published, and otherwise takes the mean
        error for both. It knows nothing of tilts, and its numbers carry no uncertainty.

        Args:
            backend: A Qiskit ``BackendV2``, or a Qibolab backend whose platform holds Qibocal's
                calibration. Qubits that are faulty or have no published error are left out.

        Raises:
            InputError: The backend publishes no readout errors.
        """
        return cls._assigned(published(backend))

    @classmethod
    def _assigned(cls, found: Published, fingerprints: Mapping[Qubit, str] | None = None) -> Self:
        model, clusters = (
            cls.__new__(cls),
            [assignment.cluster() for assignment in found.assignments],
        )
        model._store(clusters, found.backend, found.time, found.coupling_map)
        model._origin, model._fingerprints = found.origin, dict(fingerprints or {})
        return model

    @classmethod
    def _fitted(
        cls,
        record: Record,
        groups: Sequence[Group] | None,
        backend: str | None,
        time: datetime | None,
        coupling_map: Iterable[Sequence[Qubit]],
        found: CrosstalkTest | None = None,
        largest: int = LARGEST_CLUSTER,
        fingerprints: Mapping[Qubit, str] | None = None,
        preparation: Preparation | None = None,
        from_sequences: bool = False,
        reports_crosstalk: bool = True,
        variants: Mapping[str, "ReadoutModel"] | None = None,
    ) -> Self:
        """Analyse a record. Without groups, they follow crosstalk as far as the probes allow.

        With ``from_sequences``, the detectors are those that were fitted with the preparation, and
        the record is the part of its circuits that can show crosstalk.
        """
        found = found or screen(record, SIGNIFICANCE)
        if groups is None:
            groups = joined(list(found.pairs), record.qubits, largest, record.determines)
        model = cls.__new__(cls)
        clusters, unprepared = _fitted_clusters(record, groups, preparation, from_sequences)
        model._store(clusters, backend, time, coupling_map, unprepared)
        model._preparation, model._from_sequences = preparation, from_sequences
        model._record, model._screen, model._fingerprints = record, found, dict(fingerprints or {})
        model._variants = dict(variants or {})
        if reports_crosstalk:
            for note in crosstalk_notes(found, model._cluster_of):
                warn(note)
        return model

    @cached_property
    def _povms(self) -> dict[Group, POVM]:
        joint = [cluster for cluster in self._own_clusters if len(cluster.qubits) > 1]
        fits = dict(zip(joint, run_tasks(_physical, joint, "Projecting clusters"), strict=True))
        return {
            cluster.qubits: fits[cluster] if cluster in fits else _physical(cluster)
            for cluster in self._own_clusters
        }

    @property
    def povms(self) -> Mapping[Group, POVM]:
        """The POVM of each cluster, made positive. Corrections use the unbiased estimates."""
        return MappingProxyType(self._povms)

    @property
    def physical_qubits(self) -> Group:
        """The calibrated qubits."""
        return tuple(self._cluster_of) if self._record is None else self._record.qubits

    @property
    def clusters(self) -> list[Group]:
        """The groups of two or more qubits that have a joint POVM."""
        return [cluster.qubits for cluster in self._clusters if len(cluster.qubits) > 1]

    @property
    def crosstalk(self) -> dict[tuple[Qubit, Qubit], float]:
        """The pairs that showed crosstalk, with p-values that allow for testing all pairs."""
        return dict(self._screen.pairs)

    @property
    def flips(self) -> dict[Qubit, tuple[Estimate, Estimate]]:
        """Each qubit's ``P(1|0)`` and ``P(0|1)``, averaged over the states of its neighbours."""
        return {
            qubit: (
                self._figure(qubit, detector.flips[0], detector.variances[0] ** 0.5, np.eye(6)[0]),
                self._figure(qubit, detector.flips[1], detector.variances[1] ** 0.5, -np.eye(6)[1]),
            )
            for qubit, detector in self._own_detectors.items()
        }

    def _figure(self, qubit: Qubit, value: float, stderr: float, slopes: RealArray) -> Estimate:
        """Return a figure with these slopes by a qubit's chances of reading 1."""

        def shifts(_: int = 0) -> Shifts:
            (cluster,) = (cluster for cluster in self._own_clusters if qubit in cluster.qubits)
            return cluster.qubit_shifts(cluster.qubits.index(qubit), slopes)

        return Estimate._of(value, float(stderr), float(stderr), Derivation(shifts, shifts))

    @property
    def tilts(self) -> dict[Qubit, Estimate]:
        """Each axis's angle from Z, in radians. Noise alone gives about one standard error.

        A model from basis states knows nothing of tilts, and has NaN with an infinite error.
        """
        if not self._knows_tilts:
            return dict.fromkeys(self._detectors, Estimate(math.nan, math.inf, math.inf))
        return {
            q: self._figure(q, detector.tilt, detector.tilt_stderr, detector.tilt_slopes)
            for q, detector in self._detectors.items()
        }

    @property
    def _knows_tilts(self) -> bool:
        return self._clusters[0].knows_tilts

    @property
    def preparation(self) -> Preparation | None:
        """The errors of preparation that were kept apart from the detectors', if any were."""
        return self._preparation

    @cached_property
    def _level_clusters(self) -> list[LevelCluster]:
        """The qubits that have more than two outcomes."""
        return [cluster for cluster in self._clusters if isinstance(cluster, LevelCluster)]

    @property
    def _point_clusters(self) -> dict[Qubit, LevelCluster]:
        return {
            cluster.qubits[0]: cluster
            for cluster in self._level_clusters
            if cluster.clouds is not None
        }

    @property
    def _takes_points(self) -> bool:
        return bool(self._point_clusters)

    @property
    def _has_third_level(self) -> bool:
        return any(len(cluster.duals) > 2 for cluster in self._level_clusters)

    @property
    def instructions(self) -> Mapping[str, "ReadoutModel"]:
        """The model of each other reading that was calibrated, such as ``"measure_2"``."""
        return MappingProxyType(self._variants)

    @property
    def dead_qubits(self) -> list[Qubit]:
        """The qubits whose outcomes say next to nothing about their state."""
        return [qubit for qubit, detector in self._detectors.items() if detector.dead]

    @property
    def backend(self) -> str | None:
        """The name of the backend, and of the sampler if there was one."""
        return self._backend

    @property
    def time(self) -> datetime | None:
        """When the calibration was taken."""
        return self._time

    def qubit(self, qubit: Qubit) -> POVM:
        """Return one qubit's POVM, with the rest of its cluster maximally mixed."""
        if len(group := self.cluster(qubit)) == 1:
            return self._povms[group]
        return _physical(Cluster.exact((qubit,), self._own_detectors[qubit].effects))

    def cluster(self, qubit: Qubit) -> Group:
        """Return the qubits that share a joint POVM with this one, itself included."""
        if (found := self._cluster_of.get(qubit_name(qubit))) is None:
            raise InputError(f"Physical qubit {qubit!r} is not in this model.")
        return found.qubits

    # A label is a sequence of labels to a type checker, so the order of these matters.
    @overload
    def expectation_value(  # type: ignore[overload-overlap]
        self,
        counts: Counts,
        observable: Observable,
        qubits: Measured,
        *,
        signs: ArrayLike | None = None,
        leaked: Leaked = "zero",
    ) -> Estimate: ...

    @overload
    def expectation_value(  # type: ignore[overload-overlap]
        self,
        counts: Counts,
        observable: Sequence[Observable],
        qubits: Measured,
        *,
        signs: ArrayLike | None = None,
        leaked: Leaked = "zero",
    ) -> list[Estimate]: ...

    @overload
    def expectation_value(  # type: ignore[overload-overlap]
        self,
        counts: ManyCounts,
        observable: Observable,
        qubits: Measured | Iterable[Measured],
        *,
        leaked: Leaked = "zero",
    ) -> list[Estimate]: ...

    @overload
    def expectation_value(
        self,
        counts: ManyCounts,
        observable: Sequence[Observable],
        qubits: Measured | Iterable[Measured],
        *,
        leaked: Leaked = "zero",
    ) -> list[list[Estimate]]: ...

    def expectation_value(
        self,
        counts: Counts | ManyCounts,
        observable: Observable | Sequence[Observable],
        qubits: Measured | Iterable[Measured],
        *,
        signs: ArrayLike | None = None,
        leaked: Leaked = "zero",
    ) -> Estimate | list[Estimate] | list[list[Estimate]]:
        """Return an observable's corrected value as an ``Estimate``, or a list for a list.

        Args:
            counts: A dictionary of counts, a ``BitArray``, a sampler's result for one PUB, or a
                Qibo result. In Qibo, clbit ``k`` is the ``k``-th qubit to be measured. A list of
                those, a job's whole result or a sweep of parameters gives lists of that shape.
                IBM's executor gives booleans ``(shots, clbits)``, or a dictionary with those of
                each randomisation and their ``measurement_flips``. A model of IQ points takes a
                complex array ``(shots, clbits)``, and one with further outcomes takes digits.
            observable: Any observable of I, Z, 0 and 1 on the clbits, with clbit 0 rightmost. Each
                circuit gets all those of a list. The label ``2`` projects on a third level.
            qubits: The physical qubit behind each clbit, as a list or as ``{clbit: qubit}``, or
                one of those for each entry of ``counts``. For a compiled circuit, give its
                ``measured_qubits`` unchanged: that also tells which axes were turned back.
            signs: For such booleans, 1 or -1 for each shot or each randomisation, as probabilistic
                error cancellation gives them. Each shot's value is multiplied by its sign.
            leaked: With three levels, ``"zero"`` gives Z the value 0 on a leaked qubit, and
                ``"discard"`` conditions the value on no leak in any clbit.

        Raises:
            InputError: A qubit is not calibrated, or the observable acts on a dead one.
        """
        discards = one_of(leaked, "leaked", ("zero", "discard")) == "discard"
        if discards and not self._has_third_level:
            raise InputError(
                'leaked="discard" needs a model of three levels; calibrate with those.'
            )
        is_table = bool(self._level_clusters) and getattr(counts, "ndim", 0) == 2
        batch = Batch(counts, qubits, signs is not None or is_table or are_points(counts))
        observables, results = as_list(observable), list[Any]()
        for reading in batch.readings:
            with reading.named():
                if self._level_clusters:
                    if signs is not None:
                        raise InputError("signs are for bits, and this model has more outcomes.")
                    found = self._level_values(reading, observables, discards)
                    results += [values if is_many(observable) else values[0] for values in found]
                    continue
                is_random = signs is not None or is_executor_item(reading.given)
                width, readouts = self._sites(reading.qubits)
                self._warn_of_other_route(reading.given)
                warn_of_reordered_qubits(qibo_order(reading.given), observables)
                sums = [pauli_sum(given, width, not is_random) for given in observables]
                calibration = Calibration([*map(RotatedReadout, readouts)])
                for terms in sums:
                    _require_diagonal(terms)
                    self._check_clbits(reading.qubits, terms.letters > 0)
                for number, part in enumerate(reading.parts):
                    if is_random:
                        estimator = RandomisedShots.of(part, signs, width).estimator(calibration)
                        wide = RandomisedShots.widened(sums)
                        estimates = reported(estimator(wide), estimator.origin(wide), wide, None)
                    else:
                        shots = reading.shots(part, width)
                        estimates = corrected(shots, calibration, sums, (reading.given, number))
                    if self._heat is not None:
                        self._heat.warn_if_it_matters(
                            estimates, sums, self._false_ones(reading.qubits)
                        )
                    results.append(estimates if is_many(observable) else estimates[0])
        return batch.shaped(results)

    def _level_values(
        self, reading: CircuitCounts, observables: list[Any], discards: bool
    ) -> list[list[Estimate]]:
        """Return the estimates from each part of a reading that has more outcomes than bits."""
        names, _ = read_measured(reading.qubits)
        calibration = Calibration(self._level_blocks(reading.qubits))
        clusters = [None if qubit is None else self._cluster_of[qubit] for qubit in names]
        can_leak = [
            isinstance(cluster, LevelCluster) and len(cluster.duals) > 2 for cluster in clusters
        ]
        whole: Any = "levels" if self._has_third_level else True
        sums, found = [pauli_sum(given, len(names), whole) for given in observables], []
        for terms in sums:
            _require_diagonal(terms)
            self._check_clbits(reading.qubits, terms.letters > 0)
            if (terms.letters[:, np.logical_not(can_leak)] == NOT_LEAKED - 1).any():
                raise InputError("The label 2 stands on a qubit that has two levels in this model.")
        used = np.vstack([terms.letters for terms in sums]).any(axis=0)
        for part in reading.parts:
            shots = outcomes_of(part, clusters, used)
            found.append(level_estimates(shots, calibration, sums, can_leak * discards))
            if self._heat is not None:
                self._heat.warn_if_it_matters(found[-1], sums, self._false_ones(names))
        return found

    def _level_blocks(self, qubits: object) -> list[Detector]:
        """Return what reads each clbit, in a model where some qubits have further outcomes."""
        blocks: list[Detector] = []
        for readout in self._sites(qubits, takes_levels=True)[1]:
            if isinstance(readout.cluster, LevelCluster):
                blocks.append(readout.cluster.detector_on(*readout.clbits))
            else:
                blocks.append(RotatedReadout(readout))
        return blocks

    @overload
    def quasi_probabilities(  # type: ignore[overload-overlap]
        self, counts: Counts, qubits: Measured, *, max_outcomes: int | None = None
    ) -> QuasiProbabilities: ...

    @overload
    def quasi_probabilities(
        self,
        counts: ManyCounts,
        qubits: Measured | Iterable[Measured],
        *,
        max_outcomes: int | None = None,
    ) -> list[QuasiProbabilities]: ...

    def quasi_probabilities(
        self,
        counts: Counts | ManyCounts,
        qubits: Measured | Iterable[Measured],
        *,
        max_outcomes: int | None = None,
    ) -> QuasiProbabilities | list[QuasiProbabilities]:
        """Return the corrected probability of each bit string, or a list for several circuits.

        Args:
            counts: As in ``expectation_value``.
            qubits: As in ``expectation_value``.
            max_outcomes: List only so many of the observed strings, the most frequent. By default
                all strings are listed up to 20 clbits, and 4,096 beyond.
        """
        most = None if max_outcomes is None else whole_number(max_outcomes, "max_outcomes")
        batch, results = Batch(counts, qubits), []
        for reading in batch.readings:
            with reading.named():
                width, readouts = self._sites(reading.qubits)
                self._warn_of_other_route(reading.given)
                self._check_clbits(reading.qubits, np.ones((1, width), dtype=bool))
                for part in reading.parts:
                    results.append(quasi_probabilities(reading.shots(part, width), readouts, most))
        return batch.shaped(results)

    def compare(self, earlier: "ReadoutModel", *, significance: float = 0.05) -> ReadoutDrift:
        """Tell which qubits have drifted, with at most this chance of naming any that has not.

        It compares all that both models measured: the detectors, the preparation, a third level,
        other readings, and the crosstalk within clusters.
        """
        figures = shared_figures([instance_of(earlier, "earlier", ReadoutModel), self])
        return drift(figures, fraction(significance, "significance"))

    def _povm_with_leakage(self, cluster: Cluster) -> POVM:
        return self._povms[cluster.qubits] if self._preparation is None else _physical(cluster)

    def _false_ones(self, qubits: Iterable[Qubit | None]) -> RealArray:
        """Return how often each of some qubits reads its start wrongly, which bounds its heat."""
        rates = np.array([0 if q is None else self._detectors[q].ones[0] for q in qubits])
        return np.minimum(rates, 1 - rates)

    def _probe_counts(self, qubits: Group) -> RealArray:
        """Return what the Pauli probes gave, as counts of shape ``(qubits, 6, 2)``."""
        if self._record is not None:
            return self._record.probe_counts()[[*map(self._record.qubits.index, qubits)]]
        detectors = [self._detectors[qubit] for qubit in qubits]
        ones = np.array([detector.ones for detector in detectors]).clip(0, 1)
        poles = np.array([self._cluster_of[qubit].pole_shots(qubit) for qubit in qubits])
        # An axis that is not known cannot have drifted.
        equator = _EXACT_SHOTS * np.outer(
            [detector.knows_tilt for detector in detectors], np.ones(4)
        )
        shots = np.hstack([poles.clip(max=_EXACT_SHOTS), equator])
        return shots[..., None] * np.stack([1 - ones, ones], axis=-1)

    def _warn_of_other_route(self, counts: object) -> None:
        """Warn if a sampler's result shows that its readout was not the one that was calibrated."""
        metadata = getattr(counts, "metadata", None) or {}
        cause = None
        if "simulator_metadata" in metadata.get("executor", {}) and self._is_of_fake_backend:
            cause = "simulates a fake backend's readout errors as equal in both directions"
        elif "num_randomizations" in metadata and self._fingerprints:
            twirled = any(TWIRLED in fingerprint for fingerprint in self._fingerprints.values())
            cause = None if twirled else "twirled these shots, perhaps in their readout too"
        if cause:
            warn(
                f"The runtime's sampler {cause}. The model was taken without that, so its "
                "correction can be wrong. Calibrate through the same sampler."
            )

    @property
    def _is_of_fake_backend(self) -> bool:
        return (self._backend or "").removeprefix("BackendSamplerV2(").startswith("fake_")

    def _require_bits(self) -> None:
        if self._level_clusters:
            raise InputError(
                "This takes bits, and the model's detectors have further outcomes. Use its "
                "expectation_value, with labels such as '02' for chances, or for IQ points "
                "qmt.Estimator(backend, model=model)."
            )

    def _sites(
        self, qubits: object, takes_levels: bool = False
    ) -> tuple[int, list[ClusterReadout]]:
        if not takes_levels:
            self._require_bits()
        names, rotations = read_measured(qubits)
        kinds, readouts = getattr(qubits, "instructions", {}), []
        for kind in dict.fromkeys([None, *kinds.values()]):
            # A reading that has no model passes for perfect, and nothing may then ask for it.
            model = self if kind is None else self._variants.get(kind)
            of_kind = [q if model and kinds.get(k) == kind else None for k, q in enumerate(names)]
            found = cluster_readouts(
                of_kind, rotations, (model or self)._cluster_of, (model or self)._detectors
            )
            readouts += [readout for readout in found if kinds.get(readout.clbits[0]) == kind]
        return len(names), readouts

    def _check_clbits(self, qubits: object, supports: NDArray[np.bool_]) -> None:
        """Refuse terms on a kind of reading that has no model, and warn of any feed-forward."""
        for clbit, name in getattr(qubits, "instructions", {}).items():
            if name not in self._variants and supports[:, clbit].any():
                raise InputError(
                    f"Clbit {clbit} comes from {name}, whose errors are not those of measure. "
                    f"Calibrate with instructions=[{name!r}], or ask for the other clbits alone."
                )
        _warn_of_feed_forward(qubits, supports)

    def _corrections(self, qubits: Group) -> dict[int, ComplexArray]:
        """Return the unitaries that turn tilted axes back, by the place of their qubit."""
        detectors = enumerate(self._detectors.get(qubit) for qubit in qubits)
        return {
            k: detector.rotation
            for k, detector in detectors
            if detector and detector.correction is not None
        }

    def _applied(
        self,
        meant: Sequence[LocalPOVM],
        qubits: Group,
        drifts: Sequence[Drift | None],
        chosen: bool,
    ) -> tuple[Calibration, Calibration]:
        """Return what these POVMs really measure on some qubits: as sites, and for estimates."""
        _, readouts = self._sites(MeasuredQubits(qubits, self._corrections(qubits)))
        blocks = [
            RotatedReadout(readout, (), [drifts[k] for k in readout.clbits]) for readout in readouts
        ]
        block_of = {tuple(block.columns): block for block in blocks}
        sites = Calibration(
            [block_of[povm.qubits].behind(povm) for povm in meant], None, self._preparation
        )
        return sites, Calibration(blocks, None, self._preparation) if chosen else sites

    def _includes(self, older: "ReadoutModel") -> None:
        """Note that its counts are those of an older model and more."""
        for cluster, before in zip(self._clusters, older._clusters, strict=True):
            cluster.includes(before)

    def table(self) -> ResultTable:
        """Return every qubit's flips and tilt, its excitation if that is known, and any faults."""
        return qubit_table(self)

    def _summary(self) -> Summary:
        return summary_of(self)

    def __repr__(self) -> str:
        sizes = counted(len(self._cluster_of), "qubit"), counted(len(self.clusters), "cluster")
        return f"<ReadoutModel: {', '.join(sizes)}{'' if self._knows_tilts else ', flips only'}>"


def _fitted_clusters(
    record: Record, groups: Sequence[Group], preparation: Preparation | None, from_sequences: bool
) -> tuple[Sequence[Cluster], Sequence[Cluster] | None]:
    """Return the clusters as they read any shot, and as they read those that have not leaked."""
    if preparation is None:
        return record.clusters(groups), None
    if from_sequences:
        pairs = list(zip(record.qubits, preparation._of(record.qubits), strict=True))
        whole, unprepared = (
            [fitted_cluster(*pair, leaks=leaks) for pair in pairs] for leaks in (True, False)
        )
    else:
        parts = [(cluster, preparation._of(cluster.qubits)) for cluster in record.clusters(groups)]
        whole, unprepared = (
            [with_real_probes(*part, leaks=leaks) for part in parts] for leaks in (True, False)
        )
    return whole, unprepared


def _detectors_of(clusters: Sequence[Cluster]) -> dict[Qubit, QubitReadout]:
    return {
        qubit: cluster.detector(place)
        for cluster in clusters
        for place, qubit in enumerate(cluster.qubits)
    }


def _warn_of_feed_forward(qubits: object, supports: NDArray[np.bool_]) -> None:
    """Warn of terms that join a clbit which steered later gates with any other, or follow those."""
    joint = supports[supports.sum(axis=1) > 1].any(axis=0)
    if steering := sorted(clbit for clbit in getattr(qubits, "steering", ()) if joint[clbit]):
        warn(
            f"Clbits {first_few(steering)} steered later gates, and did so as they were misread. "
            "No correction of counts undoes that, so a value that joins them with other clbits is "
            "wrong. Ask for them on their own, or use qmt.Estimator."
        )
    elif steered := sorted(k for k in getattr(qubits, "steered", ()) if supports[:, k].any()):
        warn(
            f"Clbits {first_few(steered)} are read after gates that other readings steered. A "
            "wrong record applies the wrong gates, and those errors are left in the result. "
            "qmt.Estimator corrects them."
        )


def _require_diagonal(observable: PauliSum) -> None:
    if len(crooked := np.flatnonzero((PAULI_OF[observable.letters] % 3).any(axis=1))):
        raise InputError(
            f"The term {observable.labels(crooked[:1])[0]} has X or Y, which counts do not "
            "show. Rotate those qubits in the circuit and write Z, or use MitigatedEstimator."
        )


def _physical(cluster: Cluster) -> POVM:
    if isinstance(cluster, FlipCluster):
        matrix = cluster.assignment.matrix
        return POVM._trusted((matrix[..., None] * np.eye(matrix.shape[1])).astype(complex))
    effects = cluster.effects()
    if len(effects) > 2:
        return POVM._trusted(nearest_effects(effects, trace_weight=0.0))
    values, vectors = np.linalg.eigh(effects)
    return POVM._trusted(from_spectrum(values.clip(0, 1), vectors))
