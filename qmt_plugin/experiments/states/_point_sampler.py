"""A state whose shots are IQ points, which a model's clouds sort into cells."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.base._types import Bits, IntArray, RealArray
from qmt_plugin.circuits._basis_change import BasisChange
from qmt_plugin.circuits._state import State
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._drift import Drift
from qmt_plugin.estimation._plan import Plan
from qmt_plugin.experiments._point_jobs import require_points
from qmt_plugin.experiments.states._readout_sampler import ReadoutSampler
from qmt_plugin.jobs._journal import Entry
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.preparation._preparation import PreparationChoice
from qmt_plugin.readout._levels import cells_for
from qmt_plugin.readout._model import ReadoutModel


class PointSampler(ReadoutSampler):
    """Its model must hold IQ points."""

    takes_points = True

    def __init__(
        self, device: CircuitDevice, state: State, values: RealArray, model: ReadoutModel
    ) -> None:
        super().__init__(require_points(device), state, values, PreparationChoice(), False, model)
        self._blocks = model._level_blocks(self.read)
        self._clusters: list[Any] = [model._cluster_of[qubit] for qubit in self.read]

    def follow(self, held: ReadoutModel | None, letters: Bits) -> bool:
        """Refuse a dead detector. Such a model knows no tilts to follow."""
        for block in self._blocks:
            block.require(letters[:, block.columns])
        return False

    def table(self, plan: Plan, rows: IntArray | slice = slice(None)) -> CircuitTable:
        return replace(super().table(plan, rows), returns_points=True)

    def entries(
        self,
        table: CircuitTable,
        rows: IntArray,
        shots: IntArray,
        stage: Entry,
        receive: Callable[[Bits], Any],
        changes: Sequence[BasisChange] = (),
    ) -> Request:
        request = super().entries(table, rows, shots, stage | {"iq": True}, receive, changes)
        return replace(
            request, receive=lambda points: request.receive(cells_for(points, self._clusters))
        )

    def calibration(self, held: ReadoutModel, drifts: Sequence[Drift | None]) -> Calibration:
        return Calibration(self._blocks)
