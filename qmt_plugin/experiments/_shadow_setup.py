"""A state and its randomised measurement on one backend: where they sit, and taking their shots."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qmt_plugin._checks import require_room
from qmt_plugin._errors import InputError
from qmt_plugin._types import Bits, IntArray, Qubit, RealArray
from qmt_plugin.backends._dispatch import runner_for
from qmt_plugin.backends._identity import backend_name, fingerprint
from qmt_plugin.backends._routing import Device
from qmt_plugin.circuits._basis_change import BasisChange, BasisChangeLayer
from qmt_plugin.circuits._digest import circuit_digest
from qmt_plugin.circuits._preparation import preparations
from qmt_plugin.circuits._state import State
from qmt_plugin.circuits._table import StateRows
from qmt_plugin.jobs._journal import journal
from qmt_plugin.jobs._resume import backend_facts
from qmt_plugin.jobs._runner import take
from qmt_plugin.operators._outcomes import distinct
from qmt_plugin.probes._families import pauli
from qmt_plugin.probes._simultaneous import ROWS_PER_PROBE, balanced_probes
from qmt_plugin.shadows._calibration import CalibrationKey, ShadowCalibration
from qmt_plugin.shadows._local_povm import LocalPOVM
from qmt_plugin.shadows._measurement import RandomizedMeasurement
from qmt_plugin.shadows._shadow import Shadow

# The bases (settings, qubits) and outcomes (settings, shots, qubits) of one state.
Record = tuple[IntArray, Bits]

_FEWEST_CALIBRATION_SHOTS = 1000


def schemes_of(measurements: Sequence[RandomizedMeasurement]) -> tuple[BasisChange, ...]:
    """Return the gates of each measurement, and refuse one that has none."""
    schemes = {one: BasisChange.of(one.effects) for one in dict.fromkeys(measurements)}
    return tuple(schemes[one] for one in measurements)


class Setup:
    """A state that is routed on a backend, with a measurement for each of its qubits of interest.

    Attributes:
        qubits: The physical qubits on which those end.
    """

    def __init__(
        self,
        backend: Any,
        state: State,
        measurements: Sequence[RandomizedMeasurement],
        ancillas: Sequence[Qubit] | None = None,
    ) -> None:
        flips = {} if state.source is None else state.source.flips
        self._readout = BasisChangeLayer(
            schemes_of(measurements), tuple(flips.get(end, (0.0, 0.0)) for end in state.ends)
        )
        device = Device.of(backend)
        self._backend, self._measurements = backend, measurements
        self._written, self._state = state, device.routed(state)
        self._busy = self._state.qubits or ()
        self.qubits = tuple(self._busy[end] for end in self._state.ends)
        partners = [self.qubits[site] for site in self._readout.dilated]
        if ancillas is None:
            ancillas = device.ancillas(partners, self._busy) if partners else ()
        if set(ancillas) & set(self._busy):
            raise InputError(
                f"ancillas is {list(ancillas)}, but the circuit uses physical qubits "
                f"{list(self._busy)} once it is routed. Choose others, or leave ancillas out."
            )
        self._ancillas = tuple(ancillas)

    def facts(self, **options: Any) -> dict[str, Any]:
        """Return what a checkpoint of this state on this backend must agree on."""
        used = (*self._busy, *self._ancillas)
        kinds = {one: number for number, one in enumerate(dict.fromkeys(self._measurements))}
        facts = {
            "qubits": used,
            "starts": self._written.qubits,
            "ends": self._written.ends,
            "measured": self.qubits,
            "circuit": circuit_digest(self._written),
            "measurements": [[one.effects, one.probabilities] for one in kinds],
            "measurement_of": [kinds[one] for one in self._measurements],
        }
        return facts | options | backend_facts(self._backend, used)

    def require_room_to_draw(self, settings: int, shots: int) -> None:
        """Refuse a record that would not fit in memory, with the copies made in sorting it."""
        shape = (settings, shots, -(-len(self.qubits) // 4))
        require_room(shape, "The shots", "Take fewer settings or shots.")

    def require_room_to_calibrate(self, shots: int) -> None:
        """Refuse a calibration that would not fit in memory."""
        cells = 6 * max(len(one.probabilities) for one in self._measurements)
        shape = (cells, shots, -(-len(self.qubits) // 4))
        require_room(shape, "The calibration's shots", "Lower calibration_shots.")

    def draw(
        self, values: RealArray, settings: Sequence[int], shots: int, rng: np.random.Generator
    ) -> Callable[[], list[Record]]:
        """Draw and compile ``settings[k]`` settings for the parameters ``values[k]``.

        Returns:
            A call that runs them. Whatever the backend cannot run is refused before that.
        """
        total, width = sum(settings), len(self.qubits)
        self.require_room_to_draw(total, shots)
        most = max(len(one.probabilities) for one in self._measurements)
        bases = np.empty((total, width), dtype=np.min_scalar_type(most - 1))
        for column, one in zip(bases.T, self._measurements, strict=True):
            column[:] = rng.choice(len(one.probabilities), total, p=one.probabilities)
        variants = np.repeat(np.arange(len(settings)), settings)
        first, rows = distinct(np.hstack([variants[:, None].view(bases.dtype), bases]))
        program = self._readout.program(
            (*self._busy, *self._ancillas),
            self._state.ends,
            StateRows(self._state, values, variants[first]),
            bases[first],
        )
        runner = runner_for(self._backend, program)

        def run() -> list[Record]:
            journal().stage(bases=bases[first])
            outcomes = self._readout.outcomes(take(runner, rows, shots, rng))
            cuts = np.cumsum(settings)[:-1]
            return list(zip(np.split(bases, cuts), np.split(outcomes, cuts), strict=True))

        return run

    def calibration_shots(self, state_shots: int) -> int:
        """Return the shots per probe and basis that cost as much as a state's, or more."""
        cells = 6 * max(len(one.probabilities) for one in self._measurements)
        return max(_FEWEST_CALIBRATION_SHOTS, state_shots // cells)

    def calibrate(self, shots: int, rng: np.random.Generator) -> ShadowCalibration:
        """Take at least ``shots`` shots of each Pauli probe in each basis, on all qubits."""
        self.require_room_to_calibrate(shots)
        shapes = [one.effects.shape[:2] for one in self._measurements]
        probes, bases = balanced_probes([num_bases for num_bases, _ in shapes], rng)
        first, rows = distinct(np.hstack([probes, bases]))
        program = self._readout.program(
            (*self.qubits, *self._ancillas),
            range(len(self.qubits)),
            np.asarray(preparations(pauli(1)))[probes[first], 0],
            bases[first],
        )
        journal().stage(paulis=probes[first], bases=bases[first])
        bits = take(runner_for(self._backend, program), rows, -(-shots // ROWS_PER_PROBE), rng)
        outcomes = self._readout.outcomes(bits)
        seen = np.stack([(outcomes == value).sum(axis=1) for value in range(4)], axis=-1)
        counts = [np.zeros((6, *shape), dtype=np.int64) for shape in shapes]
        for site, table in enumerate(counts):
            np.add.at(table, (probes[:, site], bases[:, site]), seen[:, site, : table.shape[2]])
        entries = list(zip(self._detectors, counts, strict=True))
        return ShadowCalibration._of(entries, backend_name(self._backend))

    def mismatch(self, calibration: ShadowCalibration) -> str | None:
        """Say why a calibration does not hold here, if it does not."""
        return calibration._mismatch(self._detectors, backend_name(self._backend))

    def require(self, calibration: ShadowCalibration) -> None:
        """Refuse a calibration that does not hold here."""
        if reason := self.mismatch(calibration):
            raise InputError(
                f"The calibration does not fit this run: {reason}. Pass calibration=True to take "
                "a new one."
            )

    def shadow(self, record: Record, calibration: ShadowCalibration | None) -> Shadow:
        """Return a record as a shadow, with a calibration that holds here or with none."""
        sites = [
            LocalPOVM.of((site,), one.probabilities, one.effects)
            for site, one in enumerate(self._measurements)
        ]
        if calibration is not None:
            calibration = calibration._on(self.qubits)
            sites = calibration._applied(sites)
        return Shadow._assembled(sites, *record, calibration)

    @cached_property
    def _detectors(self) -> list[CalibrationKey]:
        partners = dict(zip(self._readout.dilated, self._ancillas, strict=True))
        detectors = []
        for site, (qubit, one) in enumerate(zip(self.qubits, self._measurements, strict=True)):
            read = [qubit, partners[site]] if site in partners else [qubit]
            digest = fingerprint(self._backend, read, self._readout.flips[site])
            detectors.append(CalibrationKey(qubit, partners.get(site), digest, one.effects))
        return detectors
