"""A state whose Pauli settings are read by a model's detectors, with their axes turned back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._provenance import other_device
from qmt_plugin.base._types import Bits, ComplexArray, Group, IntArray, RealArray
from qmt_plugin.circuits._basis_change import BasisChange, BasisChangeLayer
from qmt_plugin.circuits._state import State
from qmt_plugin.circuits._table import PulseStyle
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._cluster import QubitReadout
from qmt_plugin.detectors._compensated_pulses import PLAIN_PHASES, CompensatedPulses
from qmt_plugin.detectors._drift import Drift
from qmt_plugin.detectors._rotated_readout import RotatedReadout
from qmt_plugin.estimation._plan import BalancedTwirl, Plan, StartFlips
from qmt_plugin.estimation._settings import one_hot
from qmt_plugin.experiments.states._state_sampler import StateSampler, is_large
from qmt_plugin.jobs._journal import Entry, journal
from qmt_plugin.preparation._fit import PreparedQubit
from qmt_plugin.preparation._preparation import PreparationChoice
from qmt_plugin.probes._twirling import TwirlRecord
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._qubits import MeasuredQubits
from qmt_plugin.shadows._measurement import RandomizedMeasurement

_PAULI_BASES = BasisChange.of(RandomizedMeasurement.pauli().effects)
_Z = 2


class ReadoutSampler(StateSampler):
    """A routed state, with the gates between it and a readout that is calibrated on its own.

    Attributes:
        read: The qubits of interest, and then the rest of their clusters in a model that is given.
        twirl: The calibration of its twirl, which every call takes afresh.
    """

    def __init__(
        self,
        device: CircuitDevice,
        state: State,
        values: RealArray,
        choice: PreparationChoice,
        twirls: bool,
        given: ReadoutModel | None,
    ) -> None:
        super().__init__(device, state, values, twirls, choice.truth == "corrected")
        mates: Group = ()
        if given is not None and not twirls:
            clusters = (given.cluster(qubit) for qubit in self.qubits if qubit in given._detectors)
            mates = tuple(
                q for cluster in clusters for q in cluster if not given._detectors[q].dead
            )
        self.read = tuple(dict.fromkeys([*self.qubits, *mates]))
        self.twirl: TwirlRecord | None = None
        if twirls:
            self.randomisations.append(BalancedTwirl(len(self.read) + len(self.spectators)))
        if self.undoes_excitation:
            self.randomisations.append(StartFlips(self.busy, per_shot=True))
        self._style: PulseStyle = "uniform" if is_large(state) else "fewest"
        # A measured preparation knows one pulse, so the bases are then changed by that one.
        self._as_pulses = twirls or not choice.is_ideal or bool(given and given.preparation)
        self._phases = np.tile(PLAIN_PHASES, (len(self.read), 1, 1, 1))
        self._corrections: dict[int, ComplexArray] = {}

    @property
    def needed_qubits(self) -> Group:
        """Those that a calibration must cover."""
        return tuple(dict.fromkeys([*self.read, *self.busy * self.undoes_excitation]))

    @property
    def layer(self) -> BasisChangeLayer:
        if self._as_pulses:
            return self._pulse_layer(self._phases.reshape(len(self.read), -1, 2))
        changes = (_PAULI_BASES,) * len(self.read)
        return BasisChangeLayer(self.read, changes, (), self.flips, self._corrections, self._style)

    @property
    def twirl_layer(self) -> BasisChangeLayer:
        """The readout along Z, with and without flips."""
        return self._pulse_layer(PLAIN_PHASES[None, _Z])

    @property
    def pulses(self) -> Entry:
        """What a checkpoint must know of how the layer is played."""
        return {"pulses": "quarter turns" if self._as_pulses else self._style}

    def codes(self, plan: Plan) -> IntArray:
        """Return each qubit's basis, or as pulses thrice that plus the sense of its flip."""
        missing = len(self.read) + len(self.spectators) - plan.settings.shape[1]
        bases = np.pad(plan.settings, ((0, 0), (0, missing)), constant_values=_Z)
        flips = 0 if plan.twirl_flips is None else plan.twirl_flips
        return (3 * bases + flips if self._as_pulses else bases).astype(np.uint8)

    def follow(self, held: ReadoutModel | None, letters: Bits) -> bool:
        """Correct the axes that a model finds tilted, and tell whether that changes the gates."""
        if held is None:
            return False
        for readout in held._sites(MeasuredQubits(self.read, held._corrections(self.read)))[1]:
            _ = readout.inverse
        if held.preparation is not None:
            held.preparation._of(self.needed_qubits)
        if self.device.runs_cliffords_alone(len(self.busy)):
            return False
        # Whether a tilt stands out depends on error bars, which a later release may change.
        if not self._as_pulses:
            turns = dict(journal().choice(lambda: {"turns": self._turns(held)})["turns"])
            self._corrections, old = turns, self._corrections
            return turns.keys() != old.keys() or any((turns[k] != old[k]).any() for k in old)
        phases = journal().choice(lambda: {"phases": self._aimed(held, letters)})["phases"]
        self._phases, old_phases = phases, self._phases
        return not np.array_equal(phases, old_phases, equal_nan=True)

    def calibration(self, held: ReadoutModel, drifts: Sequence[Drift | None]) -> Calibration:
        """Return what reads its shots."""
        qubits, turns = (
            self.read,
            held._corrections(self.read) if self._as_pulses else self._corrections,
        )
        readouts = held._sites(MeasuredQubits(qubits, turns))[1]
        pulses = [
            CompensatedPulses(*part, phases)
            for part, phases in zip(self._parts(held), self._phases, strict=True)
        ]
        if self.twirl is not None:
            # A twirl undoes what joins the qubits, so each is a block of its own.
            readouts = [
                held._sites(MeasuredQubits([qubit], {0: turns[k]} if k in turns else {}))[1][0]
                for k, qubit in enumerate(qubits)
            ]
            readouts = [
                replace(readout, reads=dict.fromkeys(readout.reads, k))
                for k, readout in enumerate(readouts)
            ]
        checked = [*drifts, *[None] * (len(qubits) - len(drifts))]
        blocks = [
            RotatedReadout(
                readout,
                [pulses[column] for column in readout.clbits] if self._as_pulses else (),
                [checked[column] for column in readout.clbits],
                None if self.twirl is None else self.twirl.gains[readout.clbits[0]],
            )
            for readout in readouts
        ]
        return Calibration(blocks, self.twirl, held.preparation)

    def _parts(self, model: ReadoutModel) -> list[tuple[QubitReadout, PreparedQubit | None, bool]]:
        preparation = model.preparation
        prepared = preparation._of(self.read) if preparation else [None] * len(self.read)
        pairs = zip(self.read, prepared, strict=True)
        return [(model._detectors[qubit], axes, self.twirls) for qubit, axes in pairs]

    def _turns(self, model: ReadoutModel) -> list[tuple[int, ComplexArray]]:
        """Return new axis corrections, unless those in use are within half an error bar of them."""
        new, old = model._corrections(self.read), self._corrections
        still_hold = new.keys() == old.keys() and all(
            # A turn by an angle moves its unitary by half of that.
            2 * np.linalg.norm(new[k] - old[k], 2) < model._detectors[self.read[k]].tilt_stderr / 2
            for k in old
        )
        return list((old if still_hold else new).items())

    def _aimed(self, model: ReadoutModel, letters: Bits) -> RealArray:
        """Return new pulses if more of those in use miss, and else the old ones."""
        chosen = np.array([CompensatedPulses.chosen(*part).phases for part in self._parts(model)])
        newly = ~np.isnan(chosen[..., 0, 1]) & np.isnan(self._phases[..., 0, 1])
        padding = (0, 0), (0, len(self.read) - letters.shape[1])
        used = one_hot(np.pad(letters, padding, constant_values=1 + _Z)).any(axis=0)
        return chosen if newly.ravel()[used].any() else self._phases

    def _pulse_layer(self, phases: RealArray) -> BasisChangeLayer:
        """Return the layer in which the qubits that are read have these strings to choose from."""
        plain, width = PLAIN_PHASES.reshape(-1, 2)[-phases.shape[1] :], len(self.read)
        strings = [*np.broadcast_to(phases, (width, *plain.shape)), *[plain] * len(self.spectators)]
        return BasisChangeLayer(
            self.read,
            (_PAULI_BASES,) * width,
            (),
            self.flips,
            spectators=self.spectators,
            pulses=np.array(strings),
        )


def mismatch(model: ReadoutModel, sampler: StateSampler, qubits: Group) -> str | None:
    """Say why a model does not hold for these qubits of a state, if it does not."""
    # Only a model that was taken by this library knows its backend for certain.
    if not model._fingerprints:
        return None
    now = sampler.device.name, sampler.device.fingerprints(qubits, sampler.flips)
    return other_device((model.backend, model._fingerprints), now)


def require_model(
    model: ReadoutModel, sampler: StateSampler, qubits: Group, check_device: bool
) -> None:
    """Refuse a given model that does not hold for these qubits of a state."""
    model._sites(qubits, sampler.takes_points)
    if check_device and (reason := mismatch(model, sampler, qubits)):
        raise InputError(
            f"The model does not fit this run: {reason}. Leave it out to take a new one, "
            "or pass check_calibration=False to use it anyway."
        )
