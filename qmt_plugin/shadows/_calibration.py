"""What each qubit's measurement really does in every basis, from the counts of Pauli probes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._checks import (
    complex_array,
    frozen,
    instance_of,
    listed,
    qubit_name,
    real_array,
)
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._printable import printable
from qmt_plugin.base._provenance import Fingerprint, other_device
from qmt_plugin.base._types import ComplexArray, Group, IntArray, RealArray
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._cluster import Cluster
from qmt_plugin.detectors._cluster_readout import ClusterReadout
from qmt_plugin.detectors._drift import Drift
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.detectors._prepared_cluster import with_real_probes
from qmt_plugin.operators._linalg import projectors, tensor
from qmt_plugin.operators._pauli import EIGENSTATES, PAULI_MATRICES, pauli_coefficients
from qmt_plugin.preparation._fit import to_perfect_probes
from qmt_plugin.preparation._preparation import Preparation, truth_fact
from qmt_plugin.probes._twirling import TwirlRecord
from qmt_plugin.summaries._result_table import ResultTable
from qmt_plugin.summaries._summary import Summary, Tabulated, counted, percent, shortened
from qmt_plugin.uncertainty._allowances import hedged
from qmt_plugin.uncertainty._sources import ErrorSource, Role

# The duals of the six Pauli probes: E = Σ_i tr(E ρ_i) D_i.
_DUALS = projectors(EIGENSTATES) - np.eye(2) / 3
# The two probes that are eigenstates of X, of Y and of Z.
POLES = np.array([[2, 3], [4, 5], [0, 1]])
# The duals for the bases X, Y and Z, which take the trace from the basis's own two eigenstates. A
# good detector reads these almost without noise, and the other four with the most.
_POLE_DUALS = projectors(EIGENSTATES) - np.multiply.outer(
    np.arange(6) // 2 != POLES[:, :1] // 2, np.eye(2) / 2
)


@dataclass(frozen=True, eq=False)
class CalibrationKey:
    """One qubit's measurement, as far as it is known before any shot.

    The ``ancilla`` of a measurement on a pair is its second qubit.
    """

    qubit: int | str
    ancilla: int | str | None
    fingerprint: str
    ideal: ComplexArray
    earlier: frozenset[tuple[str, str]] = frozenset()

    @property
    def qubits(self) -> Group:
        """Those that get probes."""
        is_pair = self.ideal.shape[-1:] == (4,) and self.ancilla is not None
        return (self.qubit, self.ancilla) if is_pair else (self.qubit,)  # type: ignore[return-value]

    def difference(self, other: Self) -> str | None:
        """Say how the gates of this measurement differ from those of ``other``, if they do."""
        if self.ideal.shape != other.ideal.shape or np.abs(self.ideal - other.ideal).max() > 1e-9:
            return "in other bases"
        if self.ancilla != other.ancilla:
            role = "partner" if len(self.qubits) > 1 else "ancilla"
            return f"with the {role} {self.ancilla!r}, not {other.ancilla!r}"
        return None


@dataclass(frozen=True, eq=False)
class CalibratedQubit:
    """One qubit's measurement, with its counts of shape ``(probes, bases, outcomes)``."""

    key: CalibrationKey
    counts: IntArray

    @cached_property
    def source(self) -> ErrorSource:
        """Its counts, with one mode fewer than there are outcomes for each probe and basis."""
        roles = np.full(self.counts[..., 1:].shape, Role.DESIGN)
        if self.counts.shape[:2] == (POLES.size, len(POLES)):
            roles[POLES, np.arange(3)[:, None]] = Role.X_POLES + np.arange(3)[:, None, None]
        return ErrorSource((self.key.qubit, self.counts), roles.ravel())

    def __add__(self, more: "CalibratedQubit") -> "CalibratedQubit":
        whole = CalibratedQubit(more.key, frozen(self.counts + more.counts))
        shares = np.sqrt(self.counts.sum(axis=2) / whole.counts.sum(axis=2))
        whole.source.includes(self.source, shares.repeat(self.counts.shape[2] - 1))
        return whole

    def modes(self, duals: RealArray) -> RealArray:
        """Return how each mode moves the effects, from the probes' duals ``(bases, 6, paulis)``."""
        _, bases, outcomes = self.counts.shape
        chances, shots = hedged(self.counts), self.counts.sum(axis=-1)[..., None, None]
        covariance = chances[..., None] * (np.eye(outcomes) - chances[..., None, :]) / shots
        # Frequencies sum to one, so the last follows from the others.
        steps = np.linalg.cholesky(covariance[..., :-1, :-1])
        steps = np.concatenate([steps, -steps.sum(axis=-2, keepdims=True)], axis=-2)
        modes = np.einsum("iboe,bip,bc->ibecop", steps, duals, np.eye(bases))
        return modes.reshape(-1, bases, outcomes, duals.shape[-1])


class ShadowCalibration(Tabulated):
    """The noisy POVM of each measured qubit in each basis, rotations included.

    ``ShadowExperiment.run`` takes one and leaves it in ``shadow.calibration``. Each argument is
    also a property, so a calibration can be stored and made again. That loses the record of a
    twirl, which ``qmt.save`` keeps. A pair is listed by its first qubit, and has its second among
    the ``ancillas``. Its effects are 4 × 4, and of its 36 probes the first qubit's varies fastest.

    Args:
        physical_qubits: The calibrated qubits.
        ideal: For each, the effects that were meant, of shape ``(bases, outcomes, 2, 2)``.
        counts: For each, those of the probes ``0 1 + - r l``, of shape ``(6, bases, outcomes)``.
        backend: The name of the backend, and of the sampler if there was one.
        ancillas: For each, the physical qubit of its dilation, or ``None``.
        fingerprints: For each, a digest of its device, settings and pulses, or ``""``.
        preparation: How the probes were really prepared, if they are not taken to be perfect.

    Example:
        >>> ideal = qmt.povms.computational(1).effects[None]  # One basis, Z.
        >>> counts = [[[980, 20]], [[50, 950]], *[[[515, 485]]] * 4]
        >>> calibration = qmt.ShadowCalibration([3], [ideal], [counts], backend="lab")
        >>> print(calibration.table())
        Qubit  Bases  Shots  Largest error
            3      1   6000         0.0500
    """

    def __init__(
        self,
        physical_qubits: Sequence[int | str],
        ideal: Sequence[ArrayLike],
        counts: Sequence[ArrayLike],
        *,
        backend: str,
        ancillas: Sequence[int | str | None] | None = None,
        fingerprints: Sequence[str] | None = None,
        preparation: Preparation | None = None,
    ) -> None:
        try:
            qubits = [qubit_name(qubit) for qubit in listed(physical_qubits, "physical_qubits")]
            partners = [None] * len(qubits) if ancillas is None else ancillas
            digests = [""] * len(qubits) if fingerprints is None else fingerprints
            rows = list(zip(qubits, partners, digests, ideal, counts, strict=True))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"A calibration needs lists with one entry for each physical qubit: {error}"
            ) from error
        if not qubits or len(set(qubits)) < len(qubits):
            raise InputError(f"physical_qubits is {qubits}; give at least one, and each once.")
        self._backend = instance_of(backend, "backend", str)
        self._preparation = preparation
        self._twirl: TwirlRecord | None = None
        self._entries: dict[int | str, CalibratedQubit] = {}
        for qubit, ancilla, digest, effects, table in rows:
            meant = frozen(complex_array(effects, "ideal"))
            partner = None if ancilla is None else qubit_name(ancilla)
            key = CalibrationKey(qubit, partner, str(digest), meant)
            self._entries[qubit] = CalibratedQubit(key, _checked_counts(table, key))
            if preparation is not None:
                instance_of(preparation, "preparation", Preparation)._of(key.qubits)

    @classmethod
    def _of(
        cls,
        entries: Iterable[CalibratedQubit],
        backend: str,
        preparation: Preparation | None = None,
        twirl: TwirlRecord | None = None,
    ) -> Self:
        calibration = cls.__new__(cls)
        calibration._backend, calibration._preparation, calibration._twirl = (
            backend,
            preparation,
            twirl,
        )
        calibration._entries = {entry.key.qubit: entry for entry in entries}
        return calibration

    @classmethod
    def _restored(cls, twirl: TwirlRecord | None = None, **fields: Any) -> Self:
        calibration = cls(**fields)
        calibration._twirl = twirl
        return calibration

    @property
    def preparation(self) -> Preparation | None:
        """How the probes were really prepared, unless they are taken to be perfect."""
        return self._preparation

    @property
    def backend(self) -> str:
        """The name of the backend, and of the sampler if there was one."""
        return self._backend

    @property
    def physical_qubits(self) -> tuple[int | str, ...]:
        """The calibrated qubits: those on which the state ended."""
        return tuple(self._entries)

    @property
    def ancillas(self) -> tuple[int | str | None, ...]:
        """Each qubit's ancilla, or ``None``."""
        return tuple(entry.key.ancilla for entry in self._entries.values())

    @property
    def fingerprints(self) -> tuple[str, ...]:
        """Each qubit's digest of its device, settings and pulses, which a reuse must match."""
        return tuple(entry.key.fingerprint for entry in self._entries.values())

    @property
    def ideal(self) -> tuple[ComplexArray, ...]:
        """The effects that were meant, of shape ``(bases, outcomes, 2, 2)`` for each qubit."""
        return tuple(entry.key.ideal for entry in self._entries.values())

    @property
    def counts(self) -> tuple[IntArray, ...]:
        """The raw counts, of shape ``(6, bases, outcomes)`` for each qubit."""
        return tuple(entry.counts for entry in self._entries.values())

    @property
    def effects(self) -> tuple[ComplexArray, ...]:
        """The least-squares effects, shaped like ``ideal``. Unbiased, so not always positive."""
        meant = [LocalPOVM.of((0,), np.ones(len(ideal)), ideal) for ideal in self.ideal]
        sites = self._applied(meant, self.physical_qubits, [None] * len(meant), False)[0].sites
        paulis = {4**width: tensor([PAULI_MATRICES] * width) for width in (1, 2)}
        parts = (site.conditional for site in sites)
        return tuple(
            np.tensordot(coefficients, paulis[coefficients.shape[-1]], 1) for coefficients in parts
        )

    def _fewest_shots(self) -> IntArray:
        """Return those of any probe in any basis, and then those of the poles of X, Y and Z."""
        shots = [table.sum(axis=-1) for table in self.counts]
        whole = min(int(table.min()) for table in shots)
        if any(table.shape != (POLES.size, len(POLES)) for table in shots):
            return np.full(4, whole)
        poles = np.min(shots, axis=0)[POLES, np.arange(3)[:, None]]
        return np.append(whole, poles.min(axis=1))

    def _mismatch(
        self, keys: Sequence[CalibrationKey], backend: str, check_device: bool = True
    ) -> str | None:
        """Say why this calibration does not hold for a run, if it does not."""
        firsts = {
            key.qubit: self._entries[key.qubit].key for key in keys if key.qubit in self._entries
        }
        seconds = {entry.key.qubits[-1]: entry.key.qubit for entry in self._entries.values()}
        for key in keys:
            if key.qubit not in firsts and key.qubit in seconds:
                return f"it measured physical qubit {key.qubit!r} as the second of a pair"
            if key.qubit in firsts and (difference := firsts[key.qubit].difference(key)):
                return f"it measured physical qubit {key.qubit!r} {difference}"
        then = dict(zip(self.physical_qubits, self.fingerprints, strict=True))
        now = {key.qubit: Fingerprint(key.fingerprint, key.earlier) for key in keys}
        if not check_device:
            now = {qubit: fingerprint for qubit, fingerprint in now.items() if qubit not in then}
        return other_device((self._backend, then), (backend, now))

    def _on(self, qubits: Sequence[int | str]) -> Self:
        """Return the part for these qubits, in their order."""
        if tuple(qubits) == self.physical_qubits:
            return self
        entries, twirl = (
            [self._entries[qubit] for qubit in qubits],
            self._twirl and self._twirl.on(tuple(qubits)),
        )
        return self._of(entries, self._backend, self._preparation, twirl)

    def _with(self, newer: Self) -> Self:
        """Return both calibrations in one, with counts added where a measurement is the same."""
        entries, are_same = dict(self._entries), True
        adds_counts_alone = not all(table.sum(axis=-1).all() for table in newer.counts)
        for qubit, entry in newer._entries.items():
            same = (
                qubit in self._entries
                and self._on([qubit])._mismatch([entry.key], newer._backend) is None
            )
            are_same &= same or qubit not in self._entries
            entries[qubit] = entries[qubit] + entry if same else entry
        preparation, twirl = newer._preparation, newer._twirl
        if adds_counts_alone:
            preparation, twirl = self._preparation, self._twirl
            return self._of(list(entries.values()), self._backend, preparation, twirl)
        if self._preparation is not None and preparation not in (None, self._preparation):
            assert preparation is not None
            # Whatever made a qubit's counts differ may have changed its preparation too.
            preparation = self._preparation._with(preparation, pooled=are_same)
        if self._twirl is not None and twirl is not None:
            twirl = self._twirl + twirl
        return self._of(list(entries.values()), newer._backend, preparation, twirl)

    def _applied(
        self,
        meant: Sequence[LocalPOVM],
        qubits: Group,
        drifts: Sequence[Drift | None],
        chosen: bool,
    ) -> tuple[Calibration, Calibration]:
        """Return what these POVMs really measure on some qubits: as sites, and for estimates."""
        perfect, sites = pauli_coefficients(_POLE_DUALS if chosen else _DUALS[None]), []

        def real(parameters: RealArray) -> RealArray:
            each = [
                to_perfect_probes(parameters, states).swapaxes(-1, -2) @ states
                for states in perfect
            ]
            return np.stack(each, axis=-3)

        for povm, qubit, drift in zip(meant, qubits, drifts, strict=True):
            entry, modes = self._entries[qubit], {}
            frequencies = entry.counts / entry.counts.sum(axis=-1, keepdims=True)
            each = [perfect] * len(entry.key.qubits)
            if self._preparation is not None:
                prepared = self._preparation._of(entry.key.qubits)
                each, steps = map(
                    list, zip(*(qubit.shifts(real) for qubit in prepared), strict=True)
                )
                for place, (fit, step) in enumerate(zip(prepared, steps, strict=True)):
                    moves = [tensor([*each[:place], moved, *each[place + 1 :]]) for moved in step]
                    modes[fit.source] = np.einsum("ebip,ibo->ebop", moves, frequencies)
            effects = np.einsum("ibo,bip->bop", frequencies, duals := tensor(each))
            modes[entry.source] = entry.modes(duals)
            site = replace(povm, conditional=effects, modes=modes)
            # A check of a pair tells whether it has drifted, and not by which flips.
            sites.append(site.checked([drift]) if len(each) == 1 else site)
        calibration = Calibration(sites, self._twirl and self._twirl.on(qubits), self._preparation)
        return calibration, calibration

    def _readouts(self, qubits: Group) -> list[ClusterReadout]:
        """Return how the basis Z of Pauli shadows reads these qubits."""
        clusters = [
            Cluster.counted((qubit,), self._entries[qubit].counts[:, 2]) for qubit in qubits
        ]
        if (preparation := self._preparation) is not None:
            clusters = [
                with_real_probes(cluster, preparation._of(cluster.qubits), leaks=True)
                for cluster in clusters
            ]
        return [
            ClusterReadout(cluster, {0: k}, {}, [cluster.detector(0)])
            for k, cluster in enumerate(clusters)
        ]

    def table(self) -> ResultTable:
        """Return each qubit's ancilla, bases, shots and largest error."""
        return ResultTable(
            {
                "Qubit": self.physical_qubits,
                "Ancilla": self.ancillas,
                "Bases": [counts.shape[1] for counts in self.counts],
                "Shots": [int(counts.sum()) for counts in self.counts],
                "Largest error": [float(chances.max()) for chances in self._errors],
            }
        )

    @property
    def _errors(self) -> list[RealArray]:
        """The most by which an outcome's probability is off, for each qubit and basis."""
        pairs = zip(self.effects, self.ideal, strict=True)
        return [np.abs(np.linalg.eigvalsh(real - ideal)).max(axis=(1, 2)) for real, ideal in pairs]

    def _false_ones(self, qubits: Group) -> RealArray:
        """Return how often each of some qubits reads its start wrongly, which bounds its heat."""
        on_qubits = self._on(qubits)
        starts = (counts[0] / counts[0].sum(axis=-1, keepdims=True) for counts in on_qubits.counts)
        pairs = zip(starts, on_qubits.ideal, strict=True)
        certain = [(seen, ideal[..., 0, 0].real) for seen, ideal in pairs]
        return np.array([np.abs(seen - due).flat[due.argmin()] for seen, due in certain])

    @property
    def _verdict(self) -> str:
        errors = [float(chances.max()) for chances in self._errors]
        worst = self.physical_qubits[int(np.argmax(errors))]
        return f"The largest readout error is {percent(max(errors))}, on physical qubit {worst!r}."

    def _summary(self) -> Summary:
        errors = [float(chances.max()) for chances in self._errors]
        title = f"Shadow calibration: {counted(len(self._entries), 'qubit')}"
        note = "An error is the most by which an outcome's probability is off, shot noise included."
        facts = [("Backend", self._backend), truth_fact(self._preparation)]
        if self._twirl:
            facts += [("Readout", "twirled")]
        rows = shortened(self.table(), "qubit", errors)
        return Summary(title, facts, notes=[note], verdict=self._verdict, **rows)

    def __repr__(self) -> str:
        return f"<ShadowCalibration: qubits {list(self._entries)} of {printable(self._backend)}>"


def _checked_counts(table: ArrayLike, key: CalibrationKey) -> IntArray:
    counts, shape = real_array(table, "counts"), key.ideal.shape
    width = len(key.qubits)
    if len(shape) != 4 or shape[2:] != (2**width,) * 2 or counts.shape != (6**width, *shape[:2]):
        raise InputError(
            f"Qubit {key.qubit!r} has ideal effects of shape {shape} and counts of shape "
            f"{counts.shape}; give (bases, outcomes, 2, 2) and (6, bases, outcomes). A pair has "
            "4 × 4 effects, 36 probes, and its second qubit as its ancilla."
        )
    if (counts < 0).any() or (counts % 1).any() or not counts.sum(axis=-1).all():
        raise InputError(
            f"The counts of qubit {key.qubit!r} must be whole numbers of at least 0, with a "
            "shot for every probe in every basis."
        )
    return frozen(counts.astype(np.int64))
