"""A twirled state whose settings may measure coupled pairs in Bell-type bases."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Bits, Flips, Group, IntArray, Qubit, RealArray
from qmt_plugin.circuits._basis_change import BasisChangeLayer
from qmt_plugin.circuits._routing import couplings
from qmt_plugin.circuits._table import CircuitTable, PairGates
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._drift import Drift
from qmt_plugin.detectors._pair_factors import PairFactors, PairNoise
from qmt_plugin.detectors._pair_record import PairRecord
from qmt_plugin.detectors._twirled_factors import TwirledFactors
from qmt_plugin.estimation._plan import FullTwirl, PairTwirl, Plan
from qmt_plugin.experiments.states._twirl_sampler import (
    TWIRLED_FRAMES,
    TWIRLED_PHASES,
    TwirlSampler,
)
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.preparation._pulses import QUARTER, string_matrices
from qmt_plugin.preparation._sequences import PERFECT, PULSE
from qmt_plugin.probes._bell_bases import FRAME_AXES, are_paired, frames_of, partners_of

# What a pair's gates lose before anything is measured. It decides only the cost.
_TYPICAL_LOSS = 0.01


def _paired_options() -> tuple[RealArray, RealArray]:
    """Return the pulses and the turn about Z for each variant of each frame.

    The pulses are those of the single basis that the frame reads along Z. The turn then brings its
    second axis onto X, or onto -X in the variants that have a Z.
    """
    phases = TWIRLED_PHASES.reshape(3, 4, 2)[FRAME_AXES[:, 0]]
    x, y, _ = string_matrices(PERFECT[PULSE], phases)[np.arange(6), :, :, FRAME_AXES[:, 1]].T
    quarters = (np.array([0, 0, 2, 2]) - np.rint(np.arctan2(y, x).T / QUARTER)) % 4
    return phases.reshape(-1, 2), QUARTER * quarters.ravel()


_PHASES, _FRAMES = map(
    np.concatenate, zip((TWIRLED_PHASES, TWIRLED_FRAMES), _paired_options(), strict=True)
)
_BELL = QuantumCircuit(2)
_BELL.cz(0, 1)
_BELL.h([0, 1])


class BellSampler(TwirlSampler):
    """After its twirled rotations, each pair gets a CZ and two Hadamards, and the others wait."""

    def twirl_among(self, qubits: Group, read: Group) -> None:
        super().twirl_among(qubits, read)
        self.randomisations.insert(1, PairTwirl())
        self._read = read

    @cached_property
    def guess(self) -> PairNoise:
        """The errors to expect of its qubits and of their couplings."""
        losses = np.full((len(self.qubits),) * 2, np.inf)
        for pair in self._coupled(self.qubits):
            first, second = map(self.qubits.index, pair)
            losses[first, second] = losses[second, first] = _TYPICAL_LOSS
        return PairNoise(np.ones(len(self.qubits)), losses)

    def codes(self, plan: Plan) -> IntArray:
        """Return those of single bases, and after them four for each frame of a pair."""
        settings = np.where(are_paired(plan.settings), 3 + frames_of(plan.settings), plan.settings)
        return super().codes(replace(plan, settings=settings.astype(np.uint8)))

    def pairings(self, plan: Plan) -> NDArray[Any]:
        return partners_of(plan.settings).astype(np.uint16)

    def table(self, plan: Plan, rows: IntArray | slice = slice(None)) -> CircuitTable:
        return self._paired(super().table(plan, rows), self.qubits, plan.settings[rows])

    def calibration(self, held: TwirledFactors, drifts: Sequence[Drift | None]) -> Calibration:
        found = super().calibration(held, drifts)
        assert isinstance(found.twirl, TwirledFactors)
        return replace(found, pairs=PairFactors(held.pairs, found.twirl, self.guess))

    def pair_request(
        self,
        settings: NDArray[Any],
        sets: IntArray,
        flips: Flips,
        unit: int,
        rng: np.random.Generator,
    ) -> Request:
        """Ask for the ``PairRecord`` of some ``bell_probes``, each with so many sets of four."""
        read = self._read
        others = tuple(q for q in (*self.qubits, *self.spectators) if q not in read)
        plan = Plan(0 * sets, settings, 4 * unit * sets).cut(sets)
        plan = PairTwirl().applied(FullTwirl(len(read), len(others)).applied(plan, rng), rng)
        codes, partners = self.codes(plan), partners_of(plan.settings)
        first, rows = distinct(np.hstack([codes, partners]))
        table = self._layer(read, others, flips).table(
            read, np.zeros((len(first), len(read), 2)), codes[first]
        )

        def record(outcomes: Bits) -> PairRecord:
            return PairRecord.of(read, settings, 4 * unit * sets, plan.shots_of(outcomes)[0].bits)

        table, stage = (
            self._paired(table, read, plan.settings[first]),
            {"bases": codes[first], "pairs": partners[first]},
        )
        request = self.entries(
            table, rows, plan.shots, stage, record, self._layer(read, ()).changes
        )
        return replace(request, calibrates=True)

    def entries(self, table: CircuitTable, *arguments: Any, **options: Any) -> Request:
        try:
            return super().entries(table, *arguments, **options)
        except InputError as error:
            if table.pair_gates is not None and table.pair_gates.pairs:
                error.add_note("entangled=True adds a CZ and two Hadamards to pairs; try without.")
            raise

    def _layer(self, read: Group, others: Group, flips: Flips | None = None) -> BasisChangeLayer:
        return replace(super()._layer(read, others, flips), pulses=_PHASES, frames=_FRAMES)

    def _timed(self, table: CircuitTable) -> CircuitTable:
        return self._paired(table, (), np.zeros((len(table), 0), dtype=np.uint8))

    def _paired(self, table: CircuitTable, read: Group, settings: NDArray[Any]) -> CircuitTable:
        """Return a table with the gates of some settings of these qubits."""
        place = {qubit: position for position, qubit in enumerate(table.qubits)}
        partners = partners_of(settings)
        rows, first = np.nonzero(partners > np.arange(len(read)))
        pairs, columns = np.unique(first * len(read) + partners[rows, first], return_inverse=True)
        choices = np.zeros((len(settings), len(pairs)), dtype=np.uint8)
        choices[rows, columns] = 1

        def placed(pair: Sequence[Qubit]) -> tuple[int, int]:
            # A gate's error can depend on its direction, so all circuits play a pair alike.
            low, high = sorted(pair, key=lambda qubit: (isinstance(qubit, str), qubit))
            return place[low], place[high]

        played = [placed([read[k] for k in divmod(pair, len(read))]) for pair in pairs.tolist()]
        timed = map(placed, self._coupled(self._read) if self.device.capabilities.qubits else ())
        return replace(table, pair_gates=PairGates(tuple(played), (_BELL,), choices, tuple(timed)))

    def _coupled(self, qubits: Group) -> list[tuple[Qubit, Qubit]]:
        """Return the pairs among some qubits that have a working gate."""
        if (pairs := self._couplings) is None:
            return list(combinations(qubits, 2))
        return [pair for pair in pairs if set(pair) <= set(qubits)]

    @cached_property
    def _couplings(self) -> list[tuple[Qubit, Qubit]] | None:
        return couplings(self.device.capabilities)
