"""A readout that was calibrated on its own, behind rotations that are perfect or known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qmt_plugin.base._checks import require_room
from qmt_plugin.base._types import Bits, Qubit, RealArray
from qmt_plugin.detectors._axis_errors import QubitAxes
from qmt_plugin.detectors._cluster_readout import ClusterReadout
from qmt_plugin.detectors._compensated_pulses import CompensatedPulses
from qmt_plugin.detectors._detector import Setting
from qmt_plugin.detectors._drift import Drift
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.operators._linalg import tensor
from qmt_plugin.uncertainty._sources import ErrorSource, Shifts, add_shifts

_MIXED, _SIGNED = np.full((2, 2), 0.5), np.array([[0.5, -0.5], [-0.5, 0.5]])
_TOO_LARGE = "Give this model to an estimator, whose settings are tailored."


@dataclass(frozen=True, eq=False)
class RotatedReadout:
    """A ``Detector`` whose assignment matrix is that of a cluster, times that of the pulses.

    Attributes:
        readout: The cluster, as it is read.
        pulses: Those before each of its readings, if their errors are known.
        drifts: What a check has found for each of them, if there was one.
        twirl_gain: What a twirl leaves of a single qubit's signal. It then stands for the cluster.
    """

    readout: ClusterReadout
    pulses: Sequence[CompensatedPulses] = ()
    drifts: Sequence[Drift | None] = ()
    twirl_gain: float | None = None

    @property
    def columns(self) -> Sequence[int]:
        return self.readout.clbits

    @property
    def names(self) -> Sequence[Qubit]:
        """Their physical qubits."""
        return self.readout.qubits

    @property
    def sources(self) -> Sequence[ErrorSource]:
        size = 2 ** len(self.columns)
        return list(self.shifts({(2,) * len(self.columns): np.zeros((1, size, size))}))

    @property
    def qubit_axes(self) -> Sequence[QubitAxes]:
        readout = self.readout
        found = [readout.detectors[place].axes(place in readout.turns) for place in readout.reads]
        for place, pulses in enumerate(self.pulses):
            found[place] = found[place]._replace(
                misses=found[place].misses + pulses.squared_misses()
            )
        return found

    def require(self, letters: Bits) -> None:
        """Refuse a readout that cannot be inverted."""
        _ = self.readout.inverse

    def inverse(self, setting: Setting) -> RealArray:
        source_shifts = (
            self.readout.inverse if self.twirl_gain is None else _MIXED + _SIGNED / self.twirl_gain
        )
        if not self.pulses:
            return source_shifts
        return (
            tensor([_MIXED + _SIGNED / scale for scale in self._scales_in(setting)]) @ source_shifts
        )

    def residual(self, setting: Setting, weights: RealArray) -> float:
        return 0.0 if self.twirl_gain is not None else self.readout.residual(weights)

    def shifts(self, slopes: Mapping[Setting, RealArray]) -> Shifts:
        readout, shifts, by_readout = self.readout, Shifts(), np.zeros(1)
        response = (
            readout.assignment if self.twirl_gain is None else _MIXED + _SIGNED * self.twirl_gain
        )
        for setting, slope in slopes.items():
            factors = [_MIXED + _SIGNED * scale for scale in self._scales_in(setting)]
            by_readout = by_readout + (slope @ tensor(factors).T if factors else slope)
            for place, (pulses, (_, moves)) in enumerate(
                zip(self.pulses, self._scales, strict=True)
            ):
                if pulses.qubit is not None and moves is not None:
                    moved = response @ tensor([*factors[:place], _SIGNED, *factors[place + 1 :]])
                    by_scale = np.sum(slope * moved, axis=(1, 2))
                    add_shifts(
                        shifts, {pulses.qubit.source: np.outer(by_scale, moves[:, setting[place]])}
                    )
        for place, drift in enumerate(self.drifts):
            if drift is not None:
                moved = drift.flips(place, len(self.columns)) @ response
                shifts[drift.source] = np.einsum("vos,eos->ve", by_readout, moved)
        if self.twirl_gain is not None:
            return shifts
        by_frequencies = (by_readout[:, readout.seen] @ readout.mixing).swapaxes(1, 2)
        return add_shifts(shifts, readout.cluster.shifts(by_frequencies))

    def behind(self, meant: LocalPOVM) -> LocalPOVM:
        """Return what a projective POVM on its qubits measures through this readout."""
        size = 2 ** len(self.columns)
        require_room((12 ** len(self.columns), meant.ideal.size), "A cluster's errors", _TOO_LARGE)
        self.require(np.zeros((0, 0), dtype=np.uint8))
        entries = self.shifts({(2,) * len(self.columns): np.eye(size**2).reshape(-1, size, size)})
        modes = {
            source: entry.T.reshape(-1, 1, size, size) @ meant.ideal
            for source, entry in entries.items()
        }
        return replace(meant, conditional=self.readout.assignment @ meant.ideal, modes=modes)

    @cached_property
    def _scales(self) -> list[tuple[RealArray, RealArray | None]]:
        return [pulses.scales() for pulses in self.pulses]

    def _scales_in(self, setting: Setting) -> list[float]:
        return [scales[basis] for (scales, _), basis in zip(self._scales, setting, strict=False)]
