"""Noiseless backends, among them IBM devices that are as strict as the real ones."""

from dataclasses import dataclass
from functools import cache

import qibo
import qiskit_ibm_runtime
from qiskit.circuit import ControlFlowOp, Measure
from qiskit.circuit.classical import expr
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2, Options, QubitProperties
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import fake_provider
from qiskit_ibm_runtime.circuit import MidCircuitMeasure

WIDTH = 5
#: CX with aligned pulses; one-way ECR; fractional gates; no control flow.
DEVICES = {
    "Manila": fake_provider.FakeManilaV2,
    "Peekskill": fake_provider.FakePeekskill,
    "Fractional": fake_provider.FakeFractionalBackend,
    "Lima": fake_provider.FakeLimaV2,
}
SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


class RejectedError(Exception):
    """A circuit reached a device that is not in its instruction set, or not aligned."""


@cache
def aer_target():
    return AerSimulator().target


@cache
def _target(name):
    """Return the first qubits of a device, with their durations and without their errors."""
    source = DEVICES[name]().target
    timing = vars(source.timing_constraints())
    target = Target(qubit_properties=[QubitProperties()] * WIDTH, dt=source.dt, **timing)
    for key in sorted(source.operation_names):
        operation = source.operation_from_name(key)
        if isinstance(operation, type):
            target.add_instruction(operation, name=key)
            continue
        places = {
            qubits: old and InstructionProperties(old.duration, error=0.0)
            for qubits, old in source[key].items()
            if max(qubits) < WIDTH
        }
        target.add_instruction(operation, places)
    if name == "Peekskill":
        target.add_instruction(MidCircuitMeasure(), dict(target["measure"]))
    return target


class Device(BackendV2):
    max_circuits = 300

    def __init__(self, name):
        super().__init__(name=name)

    @property
    def target(self):
        return _target(self.name)

    @classmethod
    def _default_options(cls):
        return Options(shots=1024, memory=False, seed_simulator=None)

    def run(self, run_input, **options):
        circuits = list(run_input) if isinstance(run_input, list | tuple) else [run_input]
        for circuit in circuits:
            self._check(circuit, range(circuit.num_qubits))
        circuits = [_with_plain_measurements(circuit) for circuit in circuits]
        return AerSimulator().run(circuits, **{**self.options, **options})

    def _check(self, circuit, wires):
        target = self.target
        wires = dict(zip(circuit.qubits, wires, strict=True))
        clock = dict.fromkeys(wires.values(), 0)
        for step in circuit.data:
            name, qubits = step.name, tuple(wires[qubit] for qubit in step.qubits)
            start, length = max((clock[qubit] for qubit in qubits), default=0), 0
            if name != "barrier" and not target.instruction_supported(name, qubits):
                raise RejectedError(f"{name} on {qubits} is not native")
            if step.is_control_flow():
                for block in step.operation.blocks:
                    self._check(block, qubits)
            elif name == "delay":
                length = self._samples(step.operation)
            elif name not in ("barrier", "rz"):
                grid = target.acquire_alignment if step.clbits else target.pulse_alignment
                if start % grid:
                    raise RejectedError(f"{name} starts at {start}, off the grid of {grid}")
                length = grid * round((target[name][qubits].duration or 0) / target.dt / grid)
            clock.update(dict.fromkeys(qubits, start + length))

    def _samples(self, delay):
        if isinstance(delay.duration, expr.Expr):
            return 0
        scale = 1 if delay.unit == "dt" else SECONDS[delay.unit] / self.target.dt
        return round(delay.duration * scale)


def _with_plain_measurements(circuit):
    if not any(name in circuit.count_ops() for name in ("measure_2", "if_else", "for_loop")):
        return circuit
    plain = circuit.copy_empty_like()
    for step in circuit.data:
        operation = Measure() if step.name == "measure_2" else step.operation
        if isinstance(operation, ControlFlowOp):
            operation = operation.replace_blocks(map(_with_plain_measurements, operation.blocks))
        plain.append(step.replace(operation=operation))
    return plain


@dataclass
class Setup:
    name: str
    backend: object
    #: The BackendV2 behind it, on which Qiskit's own estimator can be tried.
    peer: object = None
    #: The device that circuits are transpiled for, if there is one.
    device: object = None


def draw(dice, is_qibo):
    weights = {"aer": 10, "aer_sampler": 4, "statevector_sampler": 2, "backend_sampler": 3}
    weights |= {"device": 10, "runtime_sampler": 1, "qibo": 30 if is_qibo else 8}
    name = dice.weighted(weights)
    if name == "qibo":
        return Setup(name, qibo.construct_backend("numpy"))
    if name == "statevector_sampler":
        return Setup(name, StatevectorSampler())
    if name == "aer_sampler":
        return Setup(name, SamplerV2(), AerSimulator())
    if name == "aer" or (name == "backend_sampler" and dice.chance(0.5)):
        peer, chip = AerSimulator(), None
    else:
        # Local mode builds its own simulator, which lacks Peekskill's mid-circuit measurement.
        choices = ["Manila", "Fractional", "Lima"] if name == "runtime_sampler" else DEVICES
        peer = chip = Device(dice.pick(choices))
    label = f"{name}:{chip.name}" if chip else name
    if name == "backend_sampler":
        return Setup(label, BackendSamplerV2(backend=peer), peer, chip)
    if name == "runtime_sampler":
        return Setup(label, qiskit_ibm_runtime.SamplerV2(mode=peer), peer, chip)
    return Setup(label, peer, peer, chip)
