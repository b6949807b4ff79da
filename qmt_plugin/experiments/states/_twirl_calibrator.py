"""A calibration that every round takes for itself, beside the states and in step with them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Flips, RealArray
from qmt_plugin.circuits._state import State
from qmt_plugin.circuits._steering import steers
from qmt_plugin.detectors._pair_record import PairRecord
from qmt_plugin.detectors._twirled_factors import TwirledFactors
from qmt_plugin.estimation.planning._paired_design import PAIR_TWIRL
from qmt_plugin.estimation.planning._planner import Goal
from qmt_plugin.experiments._preparation_protocol import (
    PreparationProtocol,
    require_unmerged_pulses,
)
from qmt_plugin.experiments.states._bell_sampler import BellSampler
from qmt_plugin.experiments.states._calibrator import CalibrationOptions, Calibrator, Client, Work
from qmt_plugin.experiments.states._twirl_sampler import StartReading, TwirlSampler
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.preparation._three_readings import UNKNOWN_POPULATION
from qmt_plugin.probes._twirling import TwirlRecord


class TwirlCalibrator(Calibrator[TwirlSampler]):
    """It twirls the start as the states are twirled, and reads the start three times for its heat.

    Attributes:
        protocol: What measures the excitation, if anything does.
        excitation_shots: Those that it has had in this call.
        starts: How it reads the start, with each instruction that the states use.
        entangles: Whether the user allows Bell-type bases.
    """

    is_paired = True

    def __init__(self, options: CalibrationOptions, entangles: bool = False) -> None:
        super().__init__(options)
        self.entangles = self._has_pairs = entangles

    def preview(self, states: Sequence[State]) -> None:
        """Steering readings share the last one's calibration, so that must not hold a wait."""
        self._has_pairs = self.entangles and not any(steers(state.body) for state in states)

    def begin_call(self) -> None:
        super().begin_call()
        self.calibration: TwirledFactors | None = None
        self.excitation_shots, self._preparation = 0, self.options.choice.given

    @property
    def knows_excitations(self) -> bool:
        """Whether the shots so far have told something of each, if they are measured."""
        known = () if self._preparation is None else self._preparation.populations.values()
        return self.protocol is None or all(
            population.stderr < UNKNOWN_POPULATION / 2 for population in known
        )

    def sampler(self, device: CircuitDevice, state: State, values: RealArray) -> TwirlSampler:
        require_unmerged_pulses(device)
        return (BellSampler if self._has_pairs else TwirlSampler)(
            device, state, values, self.options.choice
        )

    def suited(self, goal: Goal, sampler: TwirlSampler) -> Goal:
        if isinstance(sampler, BellSampler) and np.isfinite(sampler.guess.losses).any():
            return replace(goal, least_unit=PAIR_TWIRL, draws_flips=True, pairs=sampler.guess)
        return replace(goal, least_unit=4, draws_flips=True)

    def first(self, clients: Sequence[Client], rng: np.random.Generator) -> Work:
        """Settle which qubits all circuits twirl. Its shots come with each round."""
        samplers, choice = [client.sampler for client in clients], self.options.choice
        busy = tuple(dict.fromkeys(qubit for sampler in samplers for qubit in sampler.busy))
        self.starts = _start_readings(samplers)
        self._records: dict[str, list[TwirlRecord]] = {
            start.instruction: [] for start in self.starts
        }
        self._pairs: list[PairRecord | None] = []
        self._flips: Flips = {q: pair for sampler in samplers for q, pair in sampler.flips.items()}
        for sampler in samplers:
            sampler.twirl_among(busy, self.starts[0].qubits)
            if any(sampler.flips.get(q) != self._flips.get(q) for q in sampler.qubits):
                raise InputError(
                    "The Qibo circuits of one call give a qubit different readout errors, and "
                    "share one calibration. Estimate them in separate calls."
                )
        read = tuple(dict.fromkeys(qubit for start in self.starts for qubit in start.qubits))
        qubits = busy if choice.truth == "corrected" else read
        self.protocol = PreparationProtocol.on(samplers[0].device, qubits, choice)
        return []

    def more(self, extra: Mapping[Any, Any], rng: np.random.Generator) -> Work:
        """Return a round's requests.

        They follow from its sets of the start and of the heat, its unit, and any ``bell_probes``.
        """
        client, (factors, heat, unit, *probes) = next(iter(extra.items()))
        sampler, planner = client.sampler, client.planners[0]

        def pool(found: Preparation, _: object) -> None:
            known = self._preparation
            self._preparation = found if known is None else known._with(found, pooled=True)

        def add(instruction: str, record: TwirlRecord) -> None:
            self._records[instruction] = [*self._records[instruction], record]
            if instruction == self.starts[-1].instruction:
                shares = np.array([stage.share for stage in planner.stages])
                each = {
                    name: TwirledFactors(records, shares, self._preparation)
                    for name, records in self._records.items()
                }
                self.calibration = replace(
                    each.pop("measure"), variants=each, pairs=tuple(self._pairs)
                )

        requests = []
        if self.protocol is not None:
            shots = self.protocol.shared_out(4 * int(heat)) * int(unit)
            requests = self.protocol.requests(sampler.device, shots, self._flips, pool)
            self.excitation_shots += int(shots.sum())
        if probes:
            request = sampler.pair_request(*probes, self._flips, int(unit), rng)
            requests.append(request.then(self._pairs.append))
        else:
            self._pairs.append(None)
        for place, start in enumerate(self.starts):
            sets = (int(factors) + place) // len(self.starts)
            request = sampler.start_request(start, self._flips, sets, int(unit), rng)
            requests.append(request.then(partial(add, start.instruction)))
        return [(client, replace(request, may_pad=False)) for request in requests]


def _start_readings(samplers: Sequence[TwirlSampler]) -> list[StartReading]:
    """Return one for each instruction. Steering readings share that of the final readout."""
    qubits = {"measure": [qubit for sampler in samplers for qubit in sampler.qubits]}
    repeated = set[str]()
    for steering in filter(None, (sampler.steering for sampler in samplers)):
        for reading in np.flatnonzero(steering.matters.any(axis=1)):
            qubits.setdefault(name := steering.instructions[reading], []).append(
                steering.qubits[reading]
            )
            repeated |= {name} if steering.matters[reading, 1] else set()
    return [
        StartReading(name, tuple(dict.fromkeys(read)), name in repeated)
        for name, read in qubits.items()
    ]
