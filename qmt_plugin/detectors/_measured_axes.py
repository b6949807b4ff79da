"""Detectors that were calibrated in each basis, together with the rotation into it.

In basis ``b`` the sign of a qubit's outcome has the mean ``offset + gain n_b·<σ>``. Less the offset
and over the gain, it estimates the operator ``n_b·σ``. Observables are rewritten in those.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Bits, RealArray
from qmt_plugin.detectors._axis_errors import FALSE_ALARM, SIGNIFICANT_TILT, QubitAxes
from qmt_plugin.detectors._cluster import ROUNDING
from qmt_plugin.detectors._detector import Setting
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.operators._linalg import projectors, tensor
from qmt_plugin.operators._observables import PAULI_OF
from qmt_plugin.operators._pauli import EIGENSTATES
from qmt_plugin.uncertainty._sources import ErrorSource, Shifts

# For each basis, the two others.
OTHER_BASES = np.array([[1, 2], [2, 0], [0, 1]])
_BASES = np.arange(3)[:, None]


@dataclass(frozen=True, eq=False)
class MeasuredAxes:
    """A ``Detector`` with the response of a local POVM, whose bases are those of Pauli strings.

    A single qubit's axis is tilted where that is significant. Joint blocks keep the meant axes.
    """

    povm: LocalPOVM

    def __post_init__(self) -> None:
        width = len(self.povm.qubits)
        if self.povm.conditional.shape != (3**width, 2**width, 4**width):
            raise InputError(
                f"Qubits {list(self.povm.qubits)} are not each measured in three bases with two "
                "outcomes, which fixed settings need."
            )

    @property
    def columns(self) -> Sequence[int]:
        return self.povm.qubits

    names = columns

    @property
    def sources(self) -> Sequence[ErrorSource]:
        return list(self.povm.modes)

    @cached_property
    def axes(self) -> RealArray:
        """The unit vector that is taken to be measured in each basis, on each of its qubits."""
        if len(self.columns) > 1:
            return np.eye(3)
        return self._vectors / self._gains[:, None]

    @cached_property
    def qubit_axes(self) -> Sequence[QubitAxes]:
        if len(self.columns) > 1:
            return [QubitAxes(np.zeros(3), np.zeros((3, 2)), np.zeros(3))] * len(self.columns)
        tilts, noise, is_tilted = self._across
        noise = noise.max(axis=1) / self._gains**2
        faint = noise * ~is_tilted * (noise < 1)
        return [
            QubitAxes(noise * is_tilted, tilts * ~is_tilted[:, None] / self._gains[:, None], faint)
        ]

    def require(self, letters: Bits) -> None:
        paulis = np.unique(PAULI_OF[letters] @ 4 ** np.arange(letters.shape[1]))
        self.povm.require_reachable(paulis[paulis > 0])

    def inverse(self, setting: Setting) -> RealArray:
        """Return the inverse of a setting's assignment matrix. A blind setting gives zeros."""
        return self._inverses[_number(setting)]

    def residual(self, setting: Setting, weights: RealArray) -> float:
        if len(setting) == 1:
            return 0.0
        from scipy.special import chdtri

        number = _number(setting)
        is_stray = ~self._states[number].any(axis=1)
        stray = (weights @ self.povm.conditional[number])[is_stray]
        noise = np.sum((weights @ self.povm.noise[:, number]) ** 2, axis=0)[is_stray]
        evidence = np.sum(stray**2 / (noise + ROUNDING**2))
        return float(np.abs(stray).sum()) if evidence > chdtri(len(stray), FALSE_ALARM) else 0.0

    def shifts(self, slopes: Mapping[Setting, RealArray]) -> Shifts:
        if not self.povm.modes:
            return {}
        parts = (
            slope.reshape(len(slope), -1) @ self._moves[_number(at)] for at, slope in slopes.items()
        )
        return self.povm.by_source(sum(parts, np.zeros(1)))

    def turn_shifts(self, slopes: RealArray) -> Shifts:
        """Return those of values with slopes ``(values, 3, 2)`` by a single qubit's true tilts."""
        across = signs_of(self.povm.all_modes[0])[:, _BASES, 1 + OTHER_BASES] / self._gains[:, None]
        return self.povm.by_source(-slopes.reshape(len(slopes), 6) @ across.reshape(-1, 6).T)

    @cached_property
    def _across(self) -> tuple[RealArray, RealArray, np.typing.NDArray[np.bool_]]:
        """Each basis's response towards ``OTHER_BASES``, its noise, and whether it stands out."""
        tilts = signs_of(self.povm.conditional)[_BASES, 1 + OTHER_BASES]
        noise = np.sum(signs_of(self.povm.noise) ** 2, axis=0)[_BASES, 1 + OTHER_BASES]
        return tilts, noise, np.sum(tilts**2 / (noise + ROUNDING**2), axis=1) > SIGNIFICANT_TILT

    @cached_property
    def _vectors(self) -> RealArray:
        is_kept = self._across[2][:, None] | np.eye(3, dtype=bool)
        return signs_of(self.povm.conditional)[:, 1:] * is_kept

    @cached_property
    def _gains(self) -> RealArray:
        return np.linalg.norm(self._vectors, axis=1).clip(ROUNDING)

    @cached_property
    def _states(self) -> RealArray:
        """The mean of each Pauli string in each basis state of each setting."""
        single = np.stack([np.insert(sign * self.axes, 0, 1, axis=1) for sign in (1, -1)], axis=2)
        settings = np.ndindex(*[3] * len(self.columns))
        return np.array([tensor([single[basis] for basis in bases[::-1]]) for bases in settings])

    @cached_property
    def _inverses(self) -> RealArray:
        return np.linalg.pinv(self.povm.conditional @ self._states, rcond=1e-7).astype(float)

    @cached_property
    def _moves(self) -> RealArray:
        """How each mode moves each setting's ``A``, as ``(settings, entries, modes)``."""
        moves = self.povm.all_modes[0] @ self._states
        return moves.reshape(*moves.shape[:2], -1).transpose(1, 2, 0)


def perfect_detectors(columns: Iterable[int]) -> list[MeasuredAxes]:
    """Return detectors that read these columns without any error."""
    effects = projectors(EIGENSTATES[[[2, 3], [4, 5], [0, 1]]]).round(12)
    return [MeasuredAxes(LocalPOVM.of([column], np.full(3, 1 / 3), effects)) for column in columns]


def signs_of(conditional: RealArray) -> RealArray:
    """Return the Pauli coefficients of ``E_0 - E_1``, from those of both effects."""
    return conditional[..., 0, :] - conditional[..., 1, :]


def _number(setting: Setting) -> int:
    return sum(basis * 3**place for place, basis in enumerate(setting))
