"""Classical shadows of a circuit's state, with the measurement calibrated in the same run."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.backends._device import CircuitDevice, Device
from qmt_plugin.base._checks import (
    flag,
    generator,
    instance_of,
    is_iterable,
    listed,
    read_qubits,
    require_room,
    whole_number,
)
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import FilePath
from qmt_plugin.base._types import Circuit, CircuitBackend, Observable, Results, Sdk, Seed
from qmt_plugin.estimation._shots import Stage
from qmt_plugin.estimation.planning._tailor import listed_settings
from qmt_plugin.experiments._experiment import Experiment
from qmt_plugin.experiments._shadow_run import (
    checkpoint_facts,
    later_cost,
    read_goal,
    read_observables,
    taken_shadow,
)
from qmt_plugin.jobs._checkpoint import revision_of
from qmt_plugin.jobs._cost import Cost
from qmt_plugin.jobs._resume import resumable
from qmt_plugin.preparation._preparation import PreparationChoice, PreparationLike
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.shadows._calibration import ShadowCalibration
from qmt_plugin.shadows._inputs import read_blocks
from qmt_plugin.shadows._measurement import RandomizedMeasurement
from qmt_plugin.shadows._shadow import Shadow

if TYPE_CHECKING:
    from qmt_plugin.circuits._state import State
    from qmt_plugin.experiments.states._shadow_calibrator import ShadowCalibrator
    from qmt_plugin.experiments.states._shadow_export import ShadowDesign

_Measurement = (
    RandomizedMeasurement
    | Sequence[RandomizedMeasurement]
    | Mapping[tuple[int, ...], RandomizedMeasurement]
    | None
)


class ShadowExperiment(Experiment):
    """Measures a state in random bases, or in those that suit some observables, in either SDK.

    Args:
        circuit: A Qiskit or Qibo circuit that prepares the state. Its final measurements are left
            out. If it is transpiled, ``measured`` and observables refer to its original qubits.
            For a Qibo circuit, ``measured`` lists wires.
        physical_qubits: Where each of its qubits starts: by default, the backend's first qubits.
            The circuit is routed if need be, and the qubits on which it ends are calibrated.
        measured: The circuit's qubits to measure, by default all. Qubit ``k`` of the shadow is
            ``measured[k]``.
        measurement: A ``RandomizedMeasurement`` for all measured qubits, or a list with one for
            each. One on two qubits takes the next two, which must end on coupled ones. A dict by
            tuples of the shadow's qubits pairs any. The default is Pauli shadows.
        ancillas: One physical qubit for each dilation. The default is free neighbours.
        parameter_values: Numbers for the circuit's parameters, as a list or a dictionary.
        preparation: ``"ideal"`` takes the calibration's probes to be perfect. ``"measured"``
            measures their errors too, and values are those of the state that was really prepared.
            ``"corrected"`` also undoes the initial excitation. A ``Preparation`` reuses an earlier
            measurement, or gives populations.
        twirl: Whether to flip qubits at random before the readout, and calibrate each term on its
            own qubits. That removes readout errors however they are correlated.
        observables: One or a list, as in ``Shadow.estimate``. The settings and their shots are then
            chosen for them, and not drawn at random.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> shadow = qmt.ShadowExperiment(bell).run(AerSimulator(), settings=1000, shots=10, seed=1)
        >>> round(shadow.estimate("YY").value)
        -1
    """

    def __init__(
        self,
        circuit: Circuit,
        physical_qubits: Iterable[int | str] | None = None,
        *,
        measured: Iterable[int] | None = None,
        measurement: _Measurement = None,
        ancillas: Iterable[int | str] | None = None,
        parameter_values: ArrayLike | Mapping[Any, ArrayLike] | None = None,
        preparation: PreparationLike = "ideal",
        twirl: bool = False,
        observables: Observable | Sequence[Observable] | None = None,
    ) -> None:
        from qmt_plugin.circuits._state import read_state, with_values
        from qmt_plugin.experiments.states._shadow_readout import basis_changes

        circuit, self._values = with_values(circuit, parameter_values)
        state = read_state(circuit, physical_qubits, follows_router=measured is None)
        self._measured = None if measured is None else _subset(measured, len(state.ends))
        self._state = state.only(self._measured or range(len(state.ends)))
        self._exported: list[ShadowDesign] = []
        self._blocks = _by_block(measurement, len(self._state.ends))
        self._observables = None
        if observables is not None:
            self._observables = read_observables(
                observables, measurement, self._measured, len(self._state.ends)
            )
        self._choice = PreparationChoice.of(preparation, has_state=True)
        self._twirl = flag(twirl, "twirl")
        dilations = sum(
            change.dilation is not None
            for change in basis_changes(self._blocks.values(), self._twirl)
        )
        self._ancillas = None if ancillas is None else read_qubits(ancillas, "ancillas", minimum=0)
        if self._ancillas is not None and len(self._ancillas) != dilations:
            raise InputError(
                f"ancillas is {list(self._ancillas)}, but {dilations} qubits are measured by a "
                "dilation; give one physical qubit for each, or leave ancillas out."
            )

    def circuits(
        self,
        sdk: Sdk = "qiskit",
        *,
        settings: int,
        seed: Seed = None,
        backend: CircuitBackend | None = None,
        calibration: bool | ShadowCalibration | ReadoutModel = True,
        check_calibration: bool = True,
    ) -> list[Any]:
        """Return one new circuit per setting, and then those of the calibration, for ``analyze``.

        They are the circuits of ``run`` with this seed. Give all of the state's the same shots. The
        calibration's are repeated until they are about as many, so one shot number suits all.

        Args:
            sdk: ``"qiskit"`` or ``"qibo"``.
            settings: How often the bases are drawn. With observables, the circuits are one round
                of tailored settings, of which the more useful recur.
            seed: Fixes the settings.
            backend: If given, the circuits are routed and in its native gates, and need no
                transpiling, which could move the state away from the calibrated qubits.
            calibration: ``False`` leaves its circuits out. So does an earlier calibration, which
                ``analyze`` must then get too.
            check_calibration: As in ``run``.
        """
        from qmt_plugin.experiments.states._shadow_export import exported

        settings = whole_number(settings, "settings")
        calibrator, device = (
            self._calibrator(calibration, None, check_calibration),
            CircuitDevice.for_export(sdk, backend),
        )
        sampler = calibrator.sampler(device, self._state, self._values[None])
        # A circuit takes a kilobyte or more, and a shot only a bit for each qubit.
        require_room((settings, 64, len(sampler.qubits)), "The circuits", "Take fewer settings.")
        rng, bases = generator(seed), None
        if self._observables is not None:
            bases = listed_settings(self._observables, settings, rng)
        circuits, design = exported(
            sampler, settings, rng, calibration, self._digest(self._state), bases
        )
        if design not in self._exported:
            self._exported.append(design)
        return circuits

    def analyze(
        self,
        results: Results,
        *,
        circuits: Sequence[Circuit] | None = None,
        calibration: bool | ShadowCalibration | ReadoutModel = True,
    ) -> Shadow:
        """Return the shadow from the results of running ``circuits()`` yourself.

        Args:
            results: A Qiskit ``Result`` or sampler result, a list with one for each job, or a list
                with each circuit's counts or Qibo result. Results name their own settings. Plain
                counts do not, so they must be in the order of the circuits.
            circuits: The circuit behind each result. Plain counts need these, unless this
                experiment has made just one list of that length.
            calibration: ``False`` ignores the calibration's circuits, and an earlier calibration
                takes their place.

        Raises:
            InputError: The results are incomplete or of another experiment, or the calibration
                does not fit them.
        """
        from qmt_plugin.circuits._results import circuit_results, with_labels_of

        options = self._calibrator(calibration, None).options
        known, calibrate = options.given, options.calibrates
        entries = with_labels_of(circuits, circuit_results(results))
        design = self._design_of(entries)
        readout = design.readout(self._blocks)
        if known is not None:
            readout.require(known)
        snapshots, taken = design.analysis(entries, readout, self._choice)
        if calibrate and design.header["awaits_calibration"]:
            raise InputError(
                "These circuits were made for an earlier calibration. Give it as calibration=, or "
                "False to do without."
            )
        stage = Stage(len(snapshots.bits), int(snapshots.sizes[0]))
        stages = None if self._observables is None else [stage]
        return readout.shadow([snapshots], taken if calibrate else known, self._measured, stages)

    def run(
        self,
        backend: CircuitBackend,
        *,
        settings: int | None = None,
        shots: int | None = None,
        seed: Seed = None,
        calibration: bool | ShadowCalibration | ReadoutModel = True,
        calibration_shots: int | None = None,
        checkpoint: FilePath | None = None,
        relaxation_time: float | None = None,
        check_calibration: bool = True,
        check_drift: bool = True,
        total_shots: int | None = None,
        precision: float | None = None,
        rounds: int | None = None,
        max_shots: int = 10**7,
    ) -> Shadow:
        """Measure the state, calibrate the measurement, and return both as a ``Shadow``.

        Random settings take ``settings`` and ``shots``. An experiment with observables takes those,
        or ``total_shots``, or ``precision``.

        Args:
            backend: A Qiskit ``BackendV2`` or ``SamplerV2``, or a Qibo or Qibolab backend.
            settings: How often the bases are drawn.
            shots: The shots of each setting.
            seed: Fixes the settings, and on a simulator the outcomes.
            calibration: ``False`` takes the measurement to be ideal. An earlier shadow's
                ``calibration`` is reused, and so is a ``ReadoutModel``.
            calibration_shots: The shots of each of 6 probes in each basis, which all qubits take
                at once. The default costs as many shots as the state, but is at least 1,000.
                With observables, it goes to the probes that matter, as far as that pays.
            checkpoint: A file that keeps every job as it finishes. The same call resumes from it.
            relaxation_time: On Qibolab, the nanoseconds between shots, if not the platform's.
            check_calibration: ``False`` reuses a calibration although the backend or its
                settings differ from those that it was taken with.
            check_drift: Whether a few circuits check a reused calibration or preparation, and warn
                if it has changed.
            total_shots: The state's shots, shared out to make the sum of the variances least.
            precision: The standard error that each observable is to reach, with the fewest shots of
                state and calibration together.
            rounds: How often it waits for results, and learns from them. The default is as often as
                pays, and at most three times.
            max_shots: The most that a precision may spend, the calibration's shots included.

        Raises:
            InputError: The backend cannot run this, or the calibration is for other qubits, bases
                or another backend. Nothing has been submitted.
            BackendError: A job failed, or did not return the shots asked for.
        """
        device, tailors = CircuitDevice.of(backend, relaxation_time), self._observables is not None
        goal = read_goal(
            tailors, device, settings, shots, total_shots, precision, rounds, max_shots
        )
        calibrator = self._calibrator(
            calibration, calibration_shots, check_calibration, check_drift
        )
        revision = revision_of(checkpoint)
        state = self._state if revision > 3 else self._state.as_released()
        sampler = calibrator.sampler(device, state, self._values[None])
        sampler.require_room(goal.shots)
        facts = partial(checkpoint_facts, sampler, self._values, self._observables, goal)
        with resumable(self, facts, seed, checkpoint) as rng:
            if revision == 1:
                # The rest of the run must have the pulses that it began with.
                sampler.style = "u"
                if calibrator.calibration is not None:
                    sampler.readout.require(calibrator.calibration, check_calibration)
            return taken_shadow(sampler, calibrator, self._observables, goal, self._measured, rng)

    def _with_later_rounds(self, first: Cost, device: Device, options: Mapping[str, Any]) -> Cost:
        if self._observables is None or options.get("rounds") == 1:
            return first
        assert isinstance(device, CircuitDevice)
        sizes = ("settings", "shots", "total_shots", "precision", "rounds", "max_shots")
        goal = read_goal(True, device, **{name: options[name] for name in sizes if name in options})
        calibrator = self._calibrator(options.get("calibration", True), None, False)
        sampler = calibrator.sampler(device, self._state, self._values[None])
        return first._with_later(later_cost(self._observables, sampler, goal, calibrator.options))

    def _calibrator(
        self,
        calibration: object,
        shots: object,
        checks_device: object = True,
        checks_drift: object = True,
    ) -> "ShadowCalibrator":
        from qmt_plugin.experiments.states._calibrator import CalibrationOptions
        from qmt_plugin.experiments.states._shadow_calibrator import ShadowCalibrator

        options = CalibrationOptions.of(
            calibration, shots, self._choice, self._twirl, checks_device, checks_drift
        )
        return ShadowCalibrator(options, self._blocks, self._ancillas)

    def _digest(self, state: "State") -> str:
        """Return what tells the circuits of this experiment from those of another."""
        from qmt_plugin.circuits._digest import circuit_digest

        arrays: list[Any] = [self._values]
        arrays += [
            part for block in self._blocks.values() for part in (block.effects, block.probabilities)
        ]
        numbers = [(np.round(array, 9) + 0).tolist() for array in arrays]
        facts: tuple[Any, ...] = circuit_digest(state), state.ends, numbers
        if self._twirl or not self._choice.is_ideal:
            facts += self._twirl, self._choice.truth
        if list(self._blocks) != [(qubit,) for qubit in range(len(state.ends))]:
            facts += (list(self._blocks),)
        for observable in self._observables or ():
            facts += observable.letters.tolist(), observable.coefficients.round(9).tolist()
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]

    def _design_of(self, entries: list[Any]) -> "ShadowDesign":
        from qmt_plugin.circuits._results import owners_of
        from qmt_plugin.experiments.states._shadow_export import ShadowDesign

        owners = owners_of(entries)
        digest, earlier = self._digest(self._state), self._state.earlier
        if earlier and any(owner.startswith(self._digest(earlier)) for owner in owners):
            digest = self._digest(self._state.as_released())
        if len(owners) > 1 or any(not owner.startswith(digest) for owner in owners):
            raise InputError(
                "Some results are of another state, measurement or backend. Analyse those of one "
                "call of circuits(), with the experiment that made them."
            )
        design = ShadowDesign.carried_by(entries)
        if design is None:
            fitting = [export for export in self._exported if len(export.labels) == len(entries)]
            if len(fitting) != 1:
                raise InputError(
                    f"The results do not name their settings, and this experiment has made "
                    f"{len(fitting)} lists of {len(entries)} circuits. Give the list that you ran "
                    "as circuits=. The same call of circuits(), with its seed, makes it again."
                )
            (design,) = fitting
        return design

    def __repr__(self) -> str:
        return f"<ShadowExperiment: {len(self._state.ends)} measured qubits>"


def _subset(measured: Iterable[int], width: int) -> list[int]:
    if not is_iterable(measured) or isinstance(measured, set | frozenset):
        raise InputError(f"measured is {measured!r}; give a list such as [0, 1].")
    qubits = [
        whole_number(qubit, "A measured qubit", minimum=0) for qubit in listed(measured, "measured")
    ]
    if not qubits or len(set(qubits)) < len(qubits) or max(qubits) >= width:
        raise InputError(
            f"measured is {qubits}; give different qubits of the circuit, from 0 to {width - 1}. "
            "They are positions in the circuit, not physical qubits."
        )
    return qubits


def _by_block(measurement: object, width: int) -> dict[tuple[int, ...], RandomizedMeasurement]:
    given = RandomizedMeasurement.pauli() if measurement is None else measurement
    if isinstance(given, str) or not isinstance(given, Sequence | Mapping):
        dim = instance_of(given, "measurement", RandomizedMeasurement).effects.shape[-1]
        given = [given] * -(-width // (dim.bit_length() - 1))
    for block in given.values() if isinstance(given, Mapping) else given:
        instance_of(block, "measurement", RandomizedMeasurement)
    blocks = read_blocks(given)
    if (covered := sum(map(len, blocks))) != width:
        raise InputError(
            f"measurement has {len(blocks)} entries on {covered} qubits, but {width} qubits are "
            "measured; give one that fits them all, or one for each qubit or pair."
        )
    return dict(sorted(blocks.items()))
