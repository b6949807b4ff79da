"""Compiling with a readout calibration."""

import copy
from collections.abc import Mapping
from typing import Any

from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import (
    InstructionProperties,
    PassManager,
    PassManagerConfig,
    StagedPassManager,
    Target,
    generate_preset_pass_manager,
)
from qiskit.transpiler.basepasses import TransformationPass
from qiskit.transpiler.passes import BasisTranslator

from qmt_plugin.backends._aer import AerDevice
from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.base._checks import instance_of, qubit_numbers, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.circuits._axis_correction import with_corrections, with_zero_frames
from qmt_plugin.circuits._translation import rebuilt, without_broken_gates
from qmt_plugin.layout._costs import BROKEN
from qmt_plugin.layout._plugin import ReadoutLayoutPlugin
from qmt_plugin.readout._compiling import correction, readout_errors
from qmt_plugin.readout._model import ReadoutModel

# Each of these would make Qiskit drop the measured errors, or place the qubits without them.
_FIXED_OPTIONS = ("basis_gates", "coupling_map", "layout_method", "target")


def calibrated_target(backend: BackendV2 | Target, model: ReadoutModel) -> Target:
    """Return a copy of a backend's target, with the readout errors that were measured.

    A qubit's error is the mean of its chances to misread ``|0>`` and ``|1>``, and 1 if it is dead.
    Qubits outside the model keep their published errors.

    Args:
        backend: A backend, or its target. It is not changed.
        model: The calibration.

    Example:
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> model = qmt.ReadoutModel.from_assignment({0: [[0.98, 0.1], [0.02, 0.9]]})
        >>> target = qmt.qiskit.calibrated_target(GenericBackendV2(2, seed=1), model)
        >>> round(target["measure"][(0,)].error, 3)
        0.06
    """
    return _with_errors(_target_of(backend), readout_errors(model, rotated=False))


def pass_manager(
    backend: BackendV2 | Target, model: ReadoutModel, optimization_level: int = 2, **options: Any
) -> StagedPassManager:
    """Return Qiskit's preset pass manager, with the readout calibration built in.

    It measures on good detectors that the model covers, and turns their tilted axes back. Mitigate
    the counts with ``measured_qubits`` of the compiled circuit, which knows of those rotations.

    Args:
        backend: A backend, or its target.
        model: The calibration.
        optimization_level: From 0 to 3.
        options: As for ``generate_preset_pass_manager``, such as ``seed_transpiler`` or
            ``scheduling_method``. An ``initial_layout`` may also use qubits outside the model.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> bad, good = [[0.9, 0.2], [0.1, 0.8]], [[0.99, 0.03], [0.01, 0.97]]
        >>> model = qmt.ReadoutModel.from_assignment({0: bad, 1: good})
        >>> circuit = QuantumCircuit(1)
        >>> circuit.measure_all()
        >>> backend = GenericBackendV2(2, seed=1)
        >>> manager = qmt.qiskit.pass_manager(backend, model, seed_transpiler=1)
        >>> list(qmt.qiskit.measured_qubits(manager.run(circuit)))
        [1]
    """
    for name in _FIXED_OPTIONS:
        if name in options:
            raise InputError(
                f"{name} would override the calibration; leave it out. To describe another "
                "device, give its Target as the backend."
            )
    if whole_number(optimization_level, "optimization_level", minimum=0) > 3:
        raise InputError(f"optimization_level is {optimization_level!r}; give 0, 1, 2 or 3.")
    target, errors = _target_of(backend), readout_errors(model, rotated=True)
    if options.get("initial_layout") is None:
        # What is measured outside the model could not be mitigated.
        errors = dict.fromkeys(range(target.num_qubits), BROKEN) | errors
    target = _with_errors(without_broken_gates(target)[0], errors)
    # A provider has its own translation rules. Aer has none, and its gate list can upset Qiskit.
    device = None if isinstance(backend, Target) else CircuitDevice.of(backend)
    owner = None if device is None or isinstance(device, AerDevice) else backend
    manager = generate_preset_pass_manager(
        optimization_level,
        backend=owner,
        target=target,
        layout_method="qmt_readout",
        **options,
    )
    if manager.layout is None:
        # Qiskit skips the stage where all qubits are coupled, but their detectors still differ.
        manager.layout = ReadoutLayoutPlugin().pass_manager(PassManagerConfig(target=target))
    manager.pre_init = PassManager([_RemoveCorrections()]) + (manager.pre_init or PassManager())
    manager.post_optimization = PassManager([AxisCorrection(model, target)])
    return manager


class AxisCorrection(TransformationPass):  # type: ignore[misc]
    """Turns each significantly tilted measurement axis back, in the device's native gates.

    It belongs after optimisation and before scheduling, and replaces any earlier correction. A
    rotation is not undone after a mid-circuit measurement: the state that a projective measurement
    leaves depends on its outcome alone, so it is the same as without the rotation.

    Each correction also brings the sum of its qubit's ``rz`` angles to zero, so that it is the same
    on hardware as on a simulator. Where that sum depends on a branch or a loop, the pass gives a
    ``QMTWarning``.

    Args:
        model: The calibration. A circuit that measures one of its dead qubits is refused.
        backend: A backend, or its target.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> tilted = qmt.POVM([[[0.9, 0.3], [0.3, 0.1]], [[0.1, -0.3], [-0.3, 0.9]]])
        >>> model = qmt.ReadoutModel({(0,): tilted})
        >>> backend = AerSimulator(noise_model=qmt.qiskit.noise_model(model), seed_simulator=1)
        >>> circuit = QuantumCircuit(1)
        >>> circuit.measure_all()
        >>> corrected = qmt.qiskit.AxisCorrection(model, backend)(circuit)
        >>> counts = backend.run([circuit, corrected], shots=2000).result().get_counts()
        >>> [round(one["0"] / 2000, 1) for one in counts]
        [0.9, 1.0]
    """

    def __init__(self, model: ReadoutModel, backend: BackendV2 | Target) -> None:
        super().__init__()
        self._target, self._model = _target_of(backend), instance_of(model, "model", ReadoutModel)

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the circuit with its corrections."""
        if self.property_set["node_start_time"]:
            raise InputError(
                "AxisCorrection came after scheduling, and its gates would upset the timing. Put "
                "it in the post_optimization stage."
            )
        circuit = dag_to_circuit(dag, copy_operations=False)
        rotated = circuit_to_dag(
            with_corrections(circuit, lambda qubit: correction(self._model, qubit))
        )
        # Only the native gates show which frame changes a device will make.
        native = BasisTranslator(SessionEquivalenceLibrary, None, self._target).run(rotated)
        circuit = dag_to_circuit(native, copy_operations=False)
        return circuit_to_dag(with_zero_frames(circuit, self._target))


class _RemoveCorrections(TransformationPass):  # type: ignore[misc]
    """Takes out the corrections of an earlier compilation, which were for other qubits."""

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        circuit = dag_to_circuit(dag, copy_operations=False)
        return circuit_to_dag(with_corrections(circuit, lambda _: None))


def _target_of(backend: object) -> Target:
    if not isinstance(backend, BackendV2 | Target):
        raise InputError(f"backend has type {type(backend).__name__}; give a BackendV2 or Target.")
    target: Target = backend
    if not isinstance(backend, Target):
        # A simulator's own target ignores its coupling map.
        capabilities = CircuitDevice.of(backend).capabilities
        target = capabilities.target if capabilities.owner is None else backend.target
    if not target.num_qubits or "measure" not in target:
        raise InputError("The target has no number of qubits, or no measure; give it both.")
    return target


def _with_errors(target: Target, errors: Mapping[Any, float]) -> Target:
    """Return a copy of a target with these readout errors."""
    qubits = qubit_numbers(tuple(errors), "Qiskit numbers its qubits from 0.")
    if max(qubits) >= target.num_qubits:
        raise InputError(
            f"The model has qubit {max(qubits)}, but the backend's qubits are 0 to "
            f"{target.num_qubits - 1}. Give the model that was calibrated on this backend."
        )
    # A shallow copy would share its errors with the backend.
    target = copy.deepcopy(target)
    if None in target["measure"]:
        target = _with_own_detectors(target)
    for qubit, error in errors.items():
        if (qubit,) in target["measure"]:
            properties = copy.copy(target["measure"][qubit,]) or InstructionProperties()
            properties.error = error
            target.update_instruction_properties("measure", (qubit,), properties)
    return target


def _with_own_detectors(target: Target) -> Target:
    """Rebuild a simulator's target, whose one ``measure`` for all qubits has no room for errors."""
    qubits = [(qubit,) for qubit in range(target.num_qubits)]
    return rebuilt(
        target,
        lambda name, flips: dict.fromkeys(qubits, flips[None]) if name == "measure" else flips,
    )
