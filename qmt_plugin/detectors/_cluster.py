"""The measurement of a few qubits, held as the frequencies that Pauli probes give.

Everything else is linear in those, which keeps estimates unbiased and their errors easy to follow.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from qmt_plugin.base._types import ComplexArray, Group, IntArray, Qubit, RealArray
from qmt_plugin.detectors._axis_errors import SIGNIFICANT_TILT, QubitAxes
from qmt_plugin.operators._frame import Frame
from qmt_plugin.operators._linalg import projectors, tensor
from qmt_plugin.operators._pauli import EIGENSTATES, PAULI_MATRICES
from qmt_plugin.operators._readout import bloch_axis, flip_probabilities
from qmt_plugin.uncertainty._allowances import hedged
from qmt_plugin.uncertainty._sources import ErrorSource, Role, Shifts

# Rounded to exact halves, so that perfect data give exact values.
PROBES = projectors(EIGENSTATES).round(12)
# E = Σ_i tr(E ρ_i) D_i. Unlike least squares, these duals take the diagonal from |0> and |1> alone,
# whose counts hardly scatter: at 1% of error, that makes the flips three times as precise.
DUALS = np.concatenate([PROBES[:2], PROBES[2:] - np.eye(2) / 2])

# From the six probes to the components X, Y and Z of an axis.
_AXES = np.kron(np.eye(3), [1, -1])[[1, 2, 0]]
# Only the probes 0 and 1 have duals with a trace.
_MIXED = np.array([[0.5, 0.5, 0, 0, 0, 0]])

# What is smaller than this in a given POVM is rounding.
ROUNDING = 1e-9
# A qubit is dead if its contrast is below this, or within so many standard errors of zero.
LEAST_CONTRAST = 0.05
CONTRAST_SIGMAS = 5


@dataclass(frozen=True, eq=False)
class QubitReadout:
    """One qubit's measurement, with the rest of its cluster maximally mixed.

    Attributes:
        ones: The chance of reading 1 for each of the probes ``0 1 + - r l``.
        covariance: That of ``ones``.
        knows_tilt: If not, only the probes 0 and 1 were measured, and the axis is taken to be Z.
    """

    ones: RealArray
    covariance: RealArray
    knows_tilt: bool = True

    @property
    def variances(self) -> RealArray:
        """Those of ``ones``."""
        return self.covariance.diagonal()

    @cached_property
    def effects(self) -> ComplexArray:
        """The unbiased effects, of shape ``(2, 2, 2)``. They need not be positive."""
        return np.tensordot([1 - self.ones, self.ones], DUALS, 1)

    @property
    def flips(self) -> tuple[float, float]:
        """``P(1|0)`` and ``P(0|1)``."""
        up, down = flip_probabilities(self.effects).clip(0, 1).tolist()
        return up, down

    @cached_property
    def axis(self) -> RealArray:
        """The Bloch vector of the measurement axis, times the contrast."""
        return bloch_axis(self.effects)

    @cached_property
    def axis_variances(self) -> RealArray:
        """The variance of each component of ``axis``."""
        return np.vecdot(_AXES @ self.covariance, _AXES).clip(0) + ROUNDING**2

    @property
    def tilt(self) -> float:
        """The angle between the axis and +Z."""
        return float(np.arctan2(np.hypot(*self.axis[:2]), self.axis[2]))

    @property
    def tilt_slopes(self) -> RealArray:
        """Those of ``tilt`` by ``ones``."""
        x, y, z = self.axis
        azimuth = np.arctan2(y, x)
        across = np.array([z * np.cos(azimuth), z * np.sin(azimuth), -np.hypot(x, y)])
        return -across @ _AXES / (self.axis @ self.axis or np.nan)

    @property
    def tilt_stderr(self) -> float:
        """The standard error of the axis's direction."""
        slopes = self.tilt_slopes
        return float(abs(slopes @ self.covariance @ slopes) ** 0.5) if self.axis.any() else np.inf

    @cached_property
    def dead(self) -> bool:
        """Whether the outcome says next to nothing about the state, along any axis."""
        evidence = (self.axis**2 / self.axis_variances).sum()
        return bool(np.linalg.norm(self.axis) < LEAST_CONTRAST or evidence < CONTRAST_SIGMAS**2)

    @cached_property
    def rotation(self) -> ComplexArray:
        """The shortest rotation that takes +Z to the axis."""
        azimuth = np.arctan2(self.axis[1], self.axis[0])
        pivot = np.cos(azimuth) * PAULI_MATRICES[2] - np.sin(azimuth) * PAULI_MATRICES[1]
        return np.cos(self.tilt / 2) * np.eye(2) - 1j * np.sin(self.tilt / 2) * pivot

    @property
    def tilt_evidence(self) -> float:
        """The χ², with two degrees of freedom, of the axis against Z."""
        return float((self.axis**2 / self.axis_variances)[:2].sum())

    def axes(self, is_turned: bool) -> QubitAxes:
        """Return what is known of its axis, which is the same after any change of basis."""
        is_known = self.knows_tilt and self.variances.any() and not self.dead
        length = np.linalg.norm(self.axis) if is_known else np.inf
        noise = np.full(3, self.axis_variances[:2].max() / length**2)
        is_faint = not is_turned and self.correction is None
        return QubitAxes(
            noise * is_turned, np.tile(self.axis[:2] / length, (3, 1)), noise * is_faint
        )

    @cached_property
    def correction(self) -> ComplexArray | None:
        """The unitary that turns the axis back before the readout, if the tilt is significant."""
        return None if self.dead or self.tilt_evidence <= SIGNIFICANT_TILT else self.rotation


@dataclass(frozen=True, eq=False)
class Cluster:
    """Qubits that are read jointly. The first is the fastest in probes and in outcomes.

    Attributes:
        qubits: The physical qubits.
        frequencies: Of shape ``(6**qubits, 2**qubits)``.
        shots: Those of each probe. They are infinite where a POVM was given.
    """

    qubits: Group
    frequencies: RealArray
    shots: RealArray

    @classmethod
    def counted(cls, qubits: Group, counts: IntArray) -> Self:
        """Return the cluster that gave these counts."""
        shots = counts.sum(axis=1, dtype=float)
        return cls(qubits, counts / shots[:, None], shots)

    @classmethod
    def exact(cls, qubits: Group, effects: ComplexArray) -> Self:
        """Return the cluster with these effects, and no uncertainty."""
        born = Frame([PROBES] * len(qubits)).overlaps(effects)
        return cls(qubits, born, np.full(len(born), np.inf))

    @property
    def knows_tilts(self) -> bool:
        """Whether it has met more than basis states."""
        return len(self.shots) == 6 ** len(self.qubits)

    def effects(self) -> ComplexArray:
        """Return the unbiased effects, which need not be positive."""
        return Frame([DUALS] * len(self.qubits)).combine(self.frequencies)

    def pole_shots(self, qubit: Qubit) -> RealArray:
        """Return the shots behind one qubit's ``P(1|0)`` and ``P(0|1)``."""
        width, place = len(self.qubits), self.qubits.index(qubit)
        levels = 6 if self.knows_tilts else 2
        shots = self.shots.reshape([levels] * width)[(slice(2),) * width]
        by_level = np.moveaxis(shots, width - 1 - place, 0).reshape(2, -1)
        # The other qubits' states count equally, so those with few shots set the precision.
        with np.errstate(divide="ignore"):
            return by_level.shape[1] / (1 / by_level).mean(axis=1)

    @cached_property
    def source(self) -> ErrorSource:
        """Its counts, with a mode for each probe and outcome."""
        width, roles = len(self.qubits), np.full(self.frequencies.shape, Role.Z_POLES)
        if len(roles) == 6**width:
            roles[tensor([np.arange(6) < 2] * width) == 0] = Role.DESIGN
        return ErrorSource((self.qubits, self.frequencies, self.shots), roles.ravel())

    def includes(self, older: "Cluster") -> None:
        """Note that its counts are those of an older cluster and more."""
        shares = np.sqrt(older.shots / self.shots)
        self.source.includes(older.source, np.repeat(shares, 2 ** len(self.qubits)))

    def shifts(self, slopes: RealArray) -> Shifts:
        """Return those of values with slopes ``(values, probes, outcomes)`` by the frequencies."""
        if np.isinf(self.shots).all():
            return {}
        return {self.source: self._whitened(slopes).reshape(len(slopes), -1)}

    def covariance(self, mixing: RealArray, values: RealArray) -> RealArray:
        """Return that of ``mixing @ frequencies @ values``."""
        return mixing * np.sum(self._whitened(values) ** 2, axis=-1) @ mixing.T

    def _whitened(self, values: RealArray) -> RealArray:
        """Return the shifts of each probe's mean of ``values[..., outcome]``."""
        chances = self._chances
        centred = values - np.vecdot(chances, values)[..., None]
        return centred * np.sqrt(chances / self.shots[:, None])

    @cached_property
    def _chances(self) -> RealArray:
        return hedged(self.frequencies.clip(0) * np.nan_to_num(self.shots, posinf=1)[:, None])

    def detector(self, place: int) -> QubitReadout:
        """Return the measurement of ``qubits[place]``."""
        mixing, bit = self._marginal(place)
        ones = mixing @ (self.frequencies @ bit)
        return QubitReadout(ones, self.covariance(mixing, bit), self.knows_tilts)

    def qubit_shifts(self, place: int, slopes: RealArray) -> Shifts:
        """Return those of a figure with these slopes by that detector's ``ones``."""
        mixing, bit = self._marginal(place)
        return self.shifts(np.outer(slopes @ mixing, bit)[None])

    def _marginal(self, place: int) -> tuple[RealArray, RealArray]:
        width = len(self.qubits)
        mixing = tensor([np.eye(6) if other == place else _MIXED for other in range(width)])
        return mixing, (np.arange(2**width) >> place & 1).astype(float)
