"""What each qubit's measurement really does in every basis, from the counts of Pauli probes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin._checks import (
    complex_array,
    frozen,
    instance_of,
    listed,
    qubit_name,
    real_array,
)
from qmt_plugin._errors import InputError
from qmt_plugin._provenance import Fingerprint, other_device
from qmt_plugin._summary import Summarised, Summary, counted
from qmt_plugin._types import ComplexArray, IntArray
from qmt_plugin.operators._linalg import projectors
from qmt_plugin.operators._pauli import EIGENSTATES
from qmt_plugin.shadows._local_povm import LocalPOVM

# The duals of the six Pauli probes: E = Σ_i tr(E ρ_i) D_i.
_DUALS = projectors(EIGENSTATES) - np.eye(2) / 3
# Added to every count for the error bars only: an outcome that was never seen can still occur.
_HEDGE = 0.5


@dataclass(frozen=True, eq=False)
class CalibrationKey:
    """One qubit's measurement, as far as it is known before any shot."""

    qubit: int | str
    ancilla: int | str | None
    fingerprint: str
    ideal: ComplexArray
    earlier: frozenset[tuple[str, str]] = frozenset()

    def difference(self, other: Self) -> str | None:
        """Say how the gates of this measurement differ from those of ``other``, if they do."""
        if self.ideal.shape != other.ideal.shape or np.abs(self.ideal - other.ideal).max() > 1e-9:
            return "in other bases"
        if self.ancilla != other.ancilla:
            return f"with the ancilla {self.ancilla!r}, not {other.ancilla!r}"
        return None


class ShadowCalibration(Summarised):
    """The noisy POVM of each measured qubit in each basis, rotations included.

    ``ShadowExperiment.run`` takes one and leaves it in ``shadow.calibration``. Each argument is
    also a property, so a calibration can be stored and made again.

    Args:
        physical_qubits: The calibrated qubits.
        ideal: For each, the effects that were meant, of shape ``(bases, outcomes, 2, 2)``.
        counts: For each, those of the probes ``0 1 + - r l``, of shape ``(6, bases, outcomes)``.
        backend: The name of the backend, and of the sampler if there was one.
        ancillas: For each, the physical qubit of its dilation, or ``None``.
        fingerprints: For each, a digest of its device, settings and pulses, or ``""``.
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
        self._entries: dict[int | str, tuple[CalibrationKey, IntArray]] = {}
        for qubit, ancilla, digest, effects, table in rows:
            meant = frozen(complex_array(effects, "ideal"))
            partner = None if ancilla is None else qubit_name(ancilla)
            key = CalibrationKey(qubit, partner, str(digest), meant)
            self._entries[qubit] = key, _checked_counts(table, key)

    @classmethod
    def _of(cls, entries: Sequence[tuple[CalibrationKey, IntArray]], backend: str) -> Self:
        calibration = cls.__new__(cls)
        calibration._backend = backend
        calibration._entries = {one.qubit: (one, frozen(counts)) for one, counts in entries}
        return calibration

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
        return tuple(key.ancilla for key, _ in self._entries.values())

    @property
    def fingerprints(self) -> tuple[str, ...]:
        """Each qubit's digest of its device, settings and pulses, which a reuse must match."""
        return tuple(key.fingerprint for key, _ in self._entries.values())

    @property
    def ideal(self) -> tuple[ComplexArray, ...]:
        """The effects that were meant, of shape ``(bases, outcomes, 2, 2)`` for each qubit."""
        return tuple(key.ideal for key, _ in self._entries.values())

    @property
    def counts(self) -> tuple[IntArray, ...]:
        """The raw counts, of shape ``(6, bases, outcomes)`` for each qubit."""
        return tuple(counts for _, counts in self._entries.values())

    @property
    def effects(self) -> tuple[ComplexArray, ...]:
        """The least-squares effects, shaped like ``ideal``. Unbiased, so not always positive."""
        return tuple(map(_least_squares, self.counts))

    def _mismatch(
        self, keys: Sequence[CalibrationKey], backend: str, check_device: bool = True
    ) -> str | None:
        """Say why this calibration does not hold for a run, if it does not."""
        own = {key.qubit: self._entries[key.qubit][0] for key in keys if key.qubit in self._entries}
        for key in keys:
            if key.qubit in own and (difference := own[key.qubit].difference(key)):
                return f"it measured physical qubit {key.qubit!r} {difference}"
        then = dict(zip(self.physical_qubits, self.fingerprints, strict=True))
        now = {key.qubit: Fingerprint(key.fingerprint, key.earlier) for key in keys}
        if not check_device:
            now = {qubit: one for qubit, one in now.items() if qubit not in then}
        return other_device((self._backend, then), (backend, now))

    def _on(self, qubits: Sequence[int | str]) -> Self:
        """Return the part for these qubits, in their order."""
        if tuple(qubits) == self.physical_qubits:
            return self
        return self._of([self._entries[qubit] for qubit in qubits], self._backend)

    def _with(self, newer: Self) -> Self:
        """Return both calibrations in one, with counts added where a measurement is the same."""
        entries = dict(self._entries)
        for qubit, (key, counts) in newer._entries.items():
            same = (
                qubit in self._entries
                and self._on([qubit])._mismatch([key], newer._backend) is None
            )
            entries[qubit] = key, counts + entries[qubit][1] if same else counts
        return self._of(list(entries.values()), newer._backend)

    def _applied(self, povms: Sequence[LocalPOVM]) -> list[LocalPOVM]:
        """Return one POVM for each calibrated qubit, with the effects that it really has."""
        return [
            povm.measured_as(_least_squares(counts), _independent_errors(counts))
            for povm, counts in zip(povms, self.counts, strict=True)
        ]

    def _summary(self) -> Summary:
        table = [["Qubit", "Ancilla", "Bases", "Shots", "Largest error"]]
        for key, counts in self._entries.values():
            error = np.abs(np.linalg.eigvalsh(_least_squares(counts) - key.ideal)).max()
            ancilla = "-" if key.ancilla is None else key.ancilla
            cells = key.qubit, ancilla, counts.shape[1], f"{counts.sum():,}", f"{error:.3f}"
            table.append(list(map(str, cells)))
        title = f"Shadow calibration: {counted(len(self._entries), 'qubit')}"
        note = "An error is the most by which an outcome's probability is off, shot noise included."
        return Summary(title, [("Backend", self._backend)], table, [note])

    def __repr__(self) -> str:
        return f"<ShadowCalibration: qubits {list(self._entries)} of {self._backend}>"


def _least_squares(counts: IntArray) -> ComplexArray:
    frequencies = counts / counts.sum(axis=-1, keepdims=True)
    return np.tensordot(frequencies, _DUALS, (0, 0))


def _independent_errors(counts: IntArray) -> ComplexArray:
    """Return one-sigma errors of the effects, of shape ``(errors, bases, outcomes, 2, 2)``."""
    _, bases, outcomes = counts.shape
    shots = counts.sum(axis=-1, keepdims=True)
    chances = (counts + _HEDGE) / (shots + outcomes * _HEDGE)
    covariance = chances[..., None] * (np.eye(outcomes) - chances[..., None, :]) / shots[..., None]
    variances, directions = np.linalg.eigh(covariance)
    # Frequencies sum to one, so the first direction has no variance.
    steps = directions[..., 1:] * np.sqrt(variances[..., None, 1:].clip(0))
    errors = np.einsum("iboe,ixy,bc->ibecoxy", steps, _DUALS, np.eye(bases))
    return errors.reshape(-1, bases, outcomes, 2, 2)


def _checked_counts(table: ArrayLike, key: CalibrationKey) -> IntArray:
    counts, shape = real_array(table, "counts"), key.ideal.shape
    if len(shape) != 4 or shape[2:] != (2, 2) or counts.shape != (6, *shape[:2]):
        raise InputError(
            f"Qubit {key.qubit!r} has ideal effects of shape {shape} and counts of shape "
            f"{counts.shape}; give (bases, outcomes, 2, 2) and (6, bases, outcomes)."
        )
    if (counts < 0).any() or (counts % 1).any() or not counts.sum(axis=-1).all():
        raise InputError(
            f"The counts of qubit {key.qubit!r} must be whole numbers of at least 0, with a "
            "shot for every probe in every basis."
        )
    return frozen(counts.astype(np.int64))
