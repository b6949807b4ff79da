"""Draw a Qiskit circuit, and perhaps transpile it, save it and reload it."""

import io
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from differential import backends, qiskit_gates, truth
from differential.drawing import Case
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm2, qasm3, qpy, transpile
from qiskit.circuit import Parameter, ParameterVector, Qubit
from qiskit.circuit.classical import expr
from qiskit.circuit.library import PauliProductMeasurement
from qiskit.quantum_info import Pauli
from qiskit_ibm_runtime.circuit import MidCircuitMeasure

NAMES = ["angle", "theta", "phi", "lam", "θ", "t", "a", "_z", "basis", "x10", "x2"]
MAX_TRANSPILED_SIZE = 400


class Builder:
    """Adds random instructions to a circuit."""

    def __init__(self, dice, swept):
        self.dice, self.width = dice, dice.weighted({1: 2, 2: 4, 3: 4, 4: 2})
        self.circuit = QuantumCircuit(*self._registers())
        self.symbols, self.wait = [], Parameter("wait") if swept else None
        if swept:
            named = [Parameter(NAMES[index]) for index in dice.sample(len(NAMES), 3)]
            self.symbols = dice.pick([named, named, named[:1], ParameterVector("v", 12)[8:]])

    def _registers(self):
        first = self.dice.integer(1, self.width)
        if first == self.width or self.dice.chance(0.6):
            return [QuantumRegister(self.width, "q")]
        rest = self.width - first
        loose = [Qubit() for _ in range(rest)]
        return [QuantumRegister(first, "top"), self.dice.pick([QuantumRegister(rest, "a"), loose])]

    def angle(self):
        if not self.symbols or self.dice.chance(0.25):
            return self.dice.angle()
        a, b = self.dice.pick(self.symbols), self.dice.pick(self.symbols)
        return self.dice.pick([a, a, a, a, -a, 2 * a + 0.3, a + b / 2, a * b, 2 * a.sin()])

    def qubit(self):
        return self.dice.integer(0, self.width - 1)

    def place(self, operation):
        self.circuit.append(operation, self.dice.sample(self.width, operation.num_qubits))

    def turn(self, qubit):
        self.circuit.u(*self.dice.rng.uniform(0.5, 2.6, 3), qubit)

    def clbits(self):
        if not self.circuit.cregs:
            self.circuit.add_register(ClassicalRegister(2, self.dice.pick(["c", "mid", "bits"])))
        return self.circuit.cregs[0]

    def gate(self, angle=None, depth=0):
        def draw():
            return qiskit_gates.gate(self.dice, self.width, angle or self.angle, depth)

        operation = self.dice.retry("build a Qiskit gate", draw)
        for _ in range(2 if self.dice.chance(0.1) else 1):
            self.place(operation)

    def late(self):
        self.place(qiskit_gates.Late(self.qubit() + 1, self.angle(), self.dice.chance(0.6)))

    def clifford(self):
        self.place(qiskit_gates.clifford(self.dice, self.width))

    def initialize(self):
        self.place(qiskit_gates.initialize(self.dice, self.width))

    def barrier(self):
        self.circuit.barrier(self.dice.sample(self.width, self.qubit() + 1))

    def delay(self):
        lengths = {"dt": self.dice.pick([0, 37, 160, 1001]), "ns": 130, "us": 1.3, "ms": 1e-3}
        unit, length = self.dice.pick((lengths | {"s": 3e-7, "ps": 70_000}).items())
        if self.wait is not None and self.dice.chance(0.7):
            unit, length = self.dice.pick(["dt", "ns"]), self.dice.pick([self.wait, 2 * self.wait])
        self.circuit.delay(length, self.qubit(), unit)

    def stretch(self):
        gap = self.circuit.add_stretch(f"gap{self.circuit.num_stretches}")
        self.circuit.delay(self.dice.pick([gap, expr.mul(gap, 2)]), self.qubit())

    def reset(self):
        qubit = self.qubit()
        if self.dice.chance(0.7):
            self.circuit.reset(qubit)
            return
        body = QuantumCircuit(1, name="recycle")
        body.reset(0)
        body.rx(self.angle(), 0)
        self.circuit.append(body.to_instruction(), [qubit])

    # A gate or a condition follows each of these measurements, so that none can count as final.
    def measure(self):
        qubit = self.qubit()
        self.circuit.measure(qubit, self.dice.pick(self.clbits()))
        self.turn(qubit)

    def measure_2(self):
        qubit = self.qubit()
        self.circuit.append(MidCircuitMeasure(), [qubit], [self.dice.pick(self.clbits())])
        self.turn(qubit)

    def measure_parity(self):
        qubits = self.dice.sample(self.width, self.qubit() + 1)
        parity = PauliProductMeasurement(Pauli(self.dice.label(len(qubits), "XYZ")))
        self.circuit.append(parity, qubits, [self.clbits()[0]])
        for qubit in qubits:
            self.turn(qubit)

    def if_test(self):
        register = self.clbits()
        place = self.dice.integer(0, 1)
        bit = register[place]
        self.circuit.measure(self.qubit(), bit)
        conditions = [(bit, 1), (bit, 0), (register, 1 << place), expr.logic_not(bit)]
        with self.circuit.if_test(self.dice.pick(conditions)) as otherwise:
            self.gate(depth=1)
        if self.dice.chance(0.4):
            with otherwise:
                self.gate(depth=1)

    def box(self):
        with self.circuit.box():
            self.gate(depth=1)
            if self.dice.chance(0.3):
                self.dice.pick([self.for_loop, self.delay, self.gate])()

    def for_loop(self):
        with self.circuit.for_loop(self.dice.pick([range(2), range(1, 4), (3, 1)])) as index:
            self.gate(depth=1)
            if self.dice.chance(0.5):
                self.circuit.rx(0.6 * index, self.qubit())

    def final_measurements(self):
        if self.dice.chance(0.5):
            self.circuit.measure_all()
            return
        qubits = self.dice.sample(self.width, self.qubit() + 1)
        register = ClassicalRegister(len(qubits), "out")
        self.circuit.add_register(register)
        self.circuit.measure(qubits, register)


KINDS = {"gate": 60, "clifford": 2, "initialize": 2, "barrier": 4, "delay": 7, "stretch": 1}
KINDS |= {"reset": 2, "measure": 2, "measure_2": 1, "measure_parity": 1}
KINDS |= {"if_test": 2, "box": 2, "for_loop": 2, "late": 5}


def build(dice):
    builder = Builder(dice, swept=dice.chance(0.4))
    circuit, width = builder.circuit, builder.width
    for qubit in range(width):
        if dice.chance(0.95):
            builder.turn(qubit)
    if width > 1 and dice.chance(0.5):
        circuit.cx(*dice.sample(width, 2))
    for _ in range(dice.integer(1, 3)):
        kind = dice.weighted(KINDS)
        if kind != "gate":
            dice.recipe.append(kind)
        getattr(builder, kind)()
    if builder.symbols and dice.chance(0.5):
        rotate = dice.pick([circuit.rx, circuit.ry, circuit.rz, circuit.p])
        rotate(builder.angle(), builder.qubit())
    if dice.chance(0.1):
        with dice.attempt("fold in Qiskit"):
            dice.recipe.append("folded")
            once = truth.detached(circuit)
            circuit.compose(truth.detached(once).inverse().compose(once), inplace=True)
    if dice.chance(0.2):
        circuit.global_phase = builder.angle()
    if dice.chance(0.3):
        dice.recipe.append("final_measurements")
        builder.final_measurements()
    return circuit


def transpiled(dice, circuit, setup):
    level = dice.integer(0, 3)
    options = {"optimization_level": level, "seed_transpiler": dice.seed()}
    if setup.device is not None or dice.chance(0.5):
        device = setup.device or backends.Device(dice.pick(backends.DEVICES))
        layout = dice.pick([None, dice.sample(device.num_qubits, circuit.num_qubits)])
        schedule = dice.pick([None, "asap", "alap"])
        options |= {"backend": device, "initial_layout": layout, "scheduling_method": schedule}
        dice.recipe.append(f"transpile({level},{device.name},{schedule})")
    elif dice.chance(0.5):
        options["target"] = backends.aer_target()
        dice.recipe.append(f"transpile({level},aer)")
    else:
        basis = dice.pick([["u", "cz"], ["rx", "ry", "rxx"], ["r", "rz", "iswap"]])
        options["basis_gates"] = basis
        dice.recipe.append(f"transpile({level},{'+'.join(basis)})")
    result = transpile(circuit, **options)
    if result.size() > MAX_TRANSPILED_SIZE:
        raise OverflowError("too long for a quick draw")
    return result


def through_qpy(circuit):
    file = io.BytesIO()
    qpy.dump(circuit, file)
    return qpy.load(io.BytesIO(file.getvalue()))[0]


def through_qasm2(circuit):
    return qasm2.loads(qasm2.dumps(circuit), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)


def through_plain_qasm2(circuit):
    # The strict loader lacks these gates of the exporter's, and gets them as the file's own.
    header = """include "qelib1.inc";
    gate u(a, b, c) q { U(a, b, c) q; }
    gate p(a) q { U(0, 0, a) q; }
    gate sx q { sdg q; h q; sdg q; }
    gate swap a, b { cx a, b; cx b, a; cx a, b; }"""
    return qasm2.loads(qasm2.dumps(circuit).replace('include "qelib1.inc";', header))


def through_qasm3(circuit):
    return qasm3.loads(qasm3.dumps(circuit))


def _case(dice, circuit, wires, rows):
    """Return the case of a circuit whose qubits end on ``wires``, by default their own."""
    values, options = None, {}
    if circuit.parameters:
        values = np.array(
            [
                [
                    dice.integer(1, 500) if "wait" in p.name else dice.angle()
                    for p in circuit.parameters
                ]
                for _ in range(rows)
            ],
            dtype=float,
        )
        first = values[0].tolist()
        by_parameter = dict(zip(circuit.parameters, first, strict=True))
        options["parameter_values"] = dice.pick([first, by_parameter])
        dice.recipe.append("swept")
    states = [truth.qiskit_state(circuit, row) for row in ([()] if values is None else values)]
    wires = wires or list(range(circuit.num_qubits))
    return Case(circuit, states, list(range(len(wires))), wires, values, options)


def _wires(circuit):
    return circuit.layout.final_index_layout() if circuit.layout else None


def _padded(dice, circuit, qubit):
    """Decouple a qubit with a sequence that is the identity."""
    sequences = [["x", "x"], ["x", "y", "x", "y"], ["sx", "sx", "x"], ["id"], ["h", "z", "h", "x"]]
    for name in dice.pick(sequences):
        circuit.delay(dice.pick([0, 160]), qubit, "ns")
        getattr(circuit, name)(qubit)


def with_ending(dice, case):
    """Add final measurements, which are boxed, decoupled or reset. The state stays."""
    circuit, length = truth.detached(case.circuit), len(case.circuit)
    circuit.add_register(clbits := ClassicalRegister(len(case.wires), "ending"))
    styles = [name for name in ("boxed", "decoupled", "reset", "nested") if dice.chance(0.45)]
    if len(case.wires) < circuit.num_qubits and "reset" in styles:
        # Beside qubits that are used and not read, a reset is taken to be meant.
        styles.remove("reset")
    dice.recipe.append(f"ending({'+'.join(styles)})")
    with ExitStack() as boxes:
        for _ in {"boxed", "nested"}.intersection(styles):
            boxes.enter_context(circuit.box())
        circuit.measure(case.wires, clbits)
        if dice.chance(0.5):
            boxes.close()
        for wire in case.wires:
            if "decoupled" in styles:
                _padded(dice, circuit, wire)
            if "reset" in styles and dice.chance(0.7):
                circuit.reset(wire)
    return replace(case, circuit=circuit, ending=len(circuit) - length)


def draw(dice, setup, rows):
    # Each step works on a copy, so that a step that fails leaves no trace in the circuit.
    case = dice.retry("simulate in Qiskit", lambda: _case(dice, build(dice), None, rows))
    is_placed = False
    if dice.chance(0.45):
        with dice.attempt("transpile in Qiskit"):
            circuit = transpiled(dice, truth.detached(case.circuit), setup)
            case, is_placed = _case(dice, circuit, _wires(circuit), rows), True
    if dice.chance(0.4):
        formats = {through_qpy: 3, through_qasm3: 3}
        if not case.circuit.parameters:
            formats |= {through_qasm2: 2, through_plain_qasm2: 1}
        reload = dice.weighted(formats)
        with dice.attempt(f"reload {reload.__name__}"):
            dice.recipe.append(reload.__name__)
            circuit = reload(truth.detached(case.circuit))
            if reload is through_qpy:
                case = _case(dice, circuit, _wires(circuit), rows)
            else:
                # OpenQASM keeps no layout, so the circuit's wires are now its qubits.
                used = [wire for wire in case.wires if wire < circuit.num_qubits]
                case = _case(dice, circuit, None, rows)
                case.qubits = used or [0]
    if dice.chance(0.25):
        case = with_ending(dice, case)
    if not is_placed and dice.chance(0.25):
        case.options["physical_qubits"] = dice.sample(backends.WIDTH, case.circuit.num_qubits)
    return case
