"""Draw one operation from Qiskit's library, or one that a user has made.

Every function takes the dice, the width that is available, and a function that returns an angle,
which may be symbolic. The operation may be narrower than that width.
"""

import numpy as np
from qiskit import QuantumCircuit, synthesis
from qiskit.circuit import Gate, Instruction
from qiskit.circuit import library as lib
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp, random_clifford

STANDARD = [
    gate for gate in lib.get_standard_gate_name_mapping().values() if isinstance(gate, Gate)
]
#: Names that a simulator, a transpiler or a file format knows, by the width that it expects.
MISLEADING = {
    1: "h x id rx rz sx u p r unitary delay reset measure barrier initialize diagonal kraus pauli",
    2: "cx cz ecr swap cry rzz cu unitary qft mcx permutation PauliEvolution multiplexer clifford",
    3: "ccx cswap mcx mcphase mcmt qft unitary state_preparation linear_function HalfAdder box",
    4: "mcx c3sx rcccx qft unitary ModularAdder Multiplier isometry",
}


class Twist(Gate):
    """A gate that builds its definition from its parameter when it is asked for it."""

    def __init__(self, name, width, angle):
        super().__init__(name, width, [angle])

    def _define(self):
        body = QuantumCircuit(self.num_qubits, global_phase=self.params[0] / 3)
        body.ry(self.params[0], 0)
        for qubit in range(1, self.num_qubits):
            body.crx(1.1 + self.params[0], qubit - 1, qubit)
        body.sx(self.num_qubits - 1)
        body.t(0)
        self.definition = body


class Late(Instruction):
    """An instruction that has no definition until it is bound, and fails or stays silent."""

    def __init__(self, width, angle, fails):
        super().__init__("late", width, 0, [angle])
        self.fails = fails

    def _define(self):
        if self.fails or not self.is_parameterized():
            self.definition = Twist("late", self.num_qubits, float(self.params[0])).definition


class MatrixOnly(Gate):
    def __init__(self, name, matrix):
        super().__init__(name, len(matrix).bit_length() - 1, [])
        self.entries = matrix

    def __array__(self, dtype=None, copy=None):
        return np.array(self.entries, dtype=dtype)


def _name(dice, width):
    if dice.chance(0.35):
        return dice.pick(["block", "block", "my gate", "layer_1"])
    return dice.pick(MISLEADING[width if dice.chance(0.85) else dice.integer(1, 4)].split())


def standard(dice, width, angle):
    gate = dice.pick(gate for gate in STANDARD if gate.num_qubits <= width)
    options = {"label": dice.pick(["x", "mine"])} if dice.chance(0.1) else {}
    if hasattr(gate, "ctrl_state") and dice.chance(0.4):
        options["ctrl_state"] = dice.integer(0, 2**gate.num_ctrl_qubits - 1)
    return gate.base_class(*(angle() for _ in gate.params), **options)


def evolution(dice, width, angle):
    def hamiltonian():
        labels = [dice.label(width) for _ in range(dice.integer(2, 3))]
        return SparsePauliOp(labels, dice.rng.uniform(0.4, 1.2, len(labels)))

    projector = SparseObservable.from_list([(dice.label(width, "XZ01+r"), 0.8), ("Y" * width, 0.5)])
    single = Pauli(dice.label(width, "XYZ"))
    operator = dice.pick([hamiltonian()] * 3 + [[hamiltonian(), hamiltonian()], single, projector])
    formulas = [
        None,
        None,
        synthesis.LieTrotter(reps=2, insert_barriers=dice.chance(0.3)),
        synthesis.LieTrotter(cx_structure="fountain", wrap=True),
        synthesis.LieTrotter(preserve_order=False),
        synthesis.SuzukiTrotter(order=2),
        synthesis.MatrixExponential(),
    ]
    return lib.PauliEvolutionGate(operator, angle(), synthesis=dice.pick(formulas))


def library(dice, width, angle):
    controls, size = width - 1, 2**width

    def state(count=controls):
        return dice.integer(0, 2**count - 1)

    def symmetric(matrix):
        return matrix + matrix.conj().T

    def bits():
        return dice.rng.integers(2, size=(width, width))

    def amplitudes():
        return dice.pick([dice.ket(width), dice.ket(width), dice.label(width, "01+-rl")])

    def flags():
        return [dice.pick([-1, 1]) for _ in range(controls)]

    def formula(count):
        return dice.pick([" & ", " | ", " ^ "]).join(["a", "~b", "c", "d"][:count])

    def mcmt():
        count = dice.integer(1, controls)
        base = dice.pick([lib.XGate(), lib.HGate(), lib.SGate(), lib.RYGate(angle())])
        return lib.MCMTGate(base, count, width - count, ctrl_state=state(count))

    def multiplexer():
        blocks = [dice.unitary(1).astype(complex) for _ in range(2)]
        blocks = [dice.pick(blocks) for _ in range(size // 2)]
        return lib.UCGate(blocks, up_to_diagonal=dice.chance(0.3), mux_simp=dice.chance(0.5))

    makers = [
        lambda: lib.UnitaryGate(dice.unitary(min(width, 3))),
        lambda: lib.UnitaryGate(dice.unitary(1), label=dice.pick([None, "h"])),
        lambda: lib.HamiltonianGate(symmetric(dice.unitary(min(width, 2))), angle()),
        lambda: lib.DiagonalGate(np.exp(1j * np.array(dice.angles(size))).tolist()),
        lambda: lib.Isometry(dice.unitary(min(width, 3))[:, : dice.integer(1, 2)], 0, 0),
        lambda: lib.StatePreparation(amplitudes(), inverse=dice.chance(0.2)),
        lambda: lib.StatePreparation(state(width), num_qubits=width),
        lambda: lib.UniformSuperpositionGate(dice.integer(2, size), width),
        lambda: lib.PauliGate(dice.label(width)),
        lambda: lib.PauliProductRotationGate(
            Pauli(dice.pick(["", "-"]) + dice.label(width)), angle()
        ),
        lambda: lib.QFTGate(width),
        lambda: lib.RVGate(*dice.angles(3)),
        lambda: lib.BitwiseXorGate(width, state(width)),
        lambda: lib.PhaseOracleGate(formula(width)),
        lambda: dice.pick([lib.UCRXGate, lib.UCRYGate, lib.UCRZGate])(dice.angles(size // 2)),
        lambda: lib.UCPauliRotGate(dice.angles(size // 2), dice.pick("XYZ")),
        multiplexer,
    ]
    if width >= 2:
        makers += [
            mcmt,
            lambda: lib.MCXGate(controls, ctrl_state=state()),
            lambda: lib.MCXGrayCode(controls, ctrl_state=state()),
            lambda: lib.MCXRecursive(controls, ctrl_state=state()),
            lambda: lib.MCXVChain(min(controls, 2), ctrl_state=state(1)),
            lambda: lib.MCPhaseGate(angle(), controls, ctrl_state=state()),
            lambda: lib.MCU1Gate(angle(), controls, ctrl_state=state()),
            lambda: lib.MCGupDiag(dice.unitary(1).astype(complex), controls, 0, 0),
            lambda: lib.MSGate(width, angle()),
            lambda: lib.PermutationGate(dice.sample(width, width)),
            lambda: lib.LinearFunction((np.triu(bits(), 1) + np.eye(width, dtype=int))[::-1]),
            lambda: lib.GraphStateGate(symmetric(np.triu(bits(), 1))),
            lambda: dice.pick([lib.AndGate, lib.OrGate])(controls, flags()),
            lambda: lib.BitFlipOracleGate(formula(controls)),
            lambda: lib.InnerProductGate(width // 2),
            lambda: lib.ModularAdderGate(width // 2),
            lambda: lib.IntegerComparatorGate(controls, state(), geq=dice.chance(0.5)),
            lambda: lib.ExactReciprocalGate(controls, 0.4),
            lambda: lib.LinearPauliRotationsGate(controls, angle(), angle(), dice.pick("XYZ")),
            lambda: lib.PolynomialPauliRotationsGate(controls, dice.angles(3), dice.pick("XYZ")),
            lambda: lib.QuadraticFormGate(controls, linear=[1], offset=1),
            lambda: lib.WeightedSumGate(1, [1]),
        ]
    if width >= 3:
        makers += [
            lambda: lib.HalfAdderGate(1),
            lambda: lib.MultiplierGate(1, width - 2),
            lambda: lib.LinearAmplitudeFunctionGate(controls, 0.5, 0.1, (0, 1), (0, 1)),
            lambda: lib.PiecewiseLinearPauliRotationsGate(1, [0, 1], dice.angles(2), [0.4, 1.3]),
            lambda: lib.PiecewisePolynomialPauliRotationsGate(1, [0, 1, 2], [[0.7], [0.3, 1.4]]),
            lambda: lib.PiecewiseChebyshevGate(np.cos, 1, 1, [0, 2]),
        ]
    if width >= 4:
        makers += [
            lambda: lib.C3XGate(ctrl_state=state()),
            lambda: lib.FullAdderGate(1),
        ]
    return dice.pick(makers)()


def custom(dice, width, angle):
    name = _name(dice, width)
    if dice.chance(0.3):
        return MatrixOnly(name, dice.unitary(width))
    if dice.chance(0.6):
        return Twist(name, width, angle())
    value = angle()
    operation = dice.pick([Gate(name, width, [value]), Instruction(name, width, 0, [value])])
    operation.definition = Twist(name, width, value).definition
    return operation


def nested(dice, width, angle, depth):
    body = QuantumCircuit(width, name=_name(dice, width))
    if dice.chance(0.5):
        body.global_phase = angle()
    for _ in range(dice.integer(1, 3)):
        inner = gate(dice, width, angle, depth + 1)
        body.append(inner, dice.sample(width, inner.num_qubits))
    only_gates = all(isinstance(step.operation, Gate) for step in body.data)
    return body.to_gate() if only_gates and dice.chance(0.75) else body.to_instruction()


def modified(dice, width, angle, depth):
    annotated = dice.chance(0.4)
    kind = dice.weighted({"control": 3 * (width > 1), "inverse": 1, "power": 1})
    controls = dice.integer(1, min(2, width - 1)) if kind == "control" else 0
    base = gate(dice, width - controls, angle, depth + 1)
    dice.recipe.append(f".{kind}" + "(annotated)" * annotated)
    if kind == "control":
        state = dice.pick([None, dice.integer(0, 2**controls - 1)])
        return base.control(controls, ctrl_state=state, annotated=annotated)
    if kind == "inverse":
        return base.inverse(annotated=annotated)
    return base.power(dice.pick([2, 3, -1, -2, 0, 0.5, 0.3]), annotated=annotated)


def gate(dice, width, angle, depth=0):
    """Return a unitary operation on at most ``width`` qubits."""
    compound = max(0, 2 - depth)
    weights = {standard: 5, library: 6, evolution: 1, custom: 2}
    maker = dice.weighted(weights | {nested: 2 * compound, modified: 3 * compound})
    if maker is not standard:
        width = max(dice.integer(1, width), dice.integer(1, width))
    if maker is modified:
        return modified(dice, width, angle, depth)
    operation = nested(dice, width, angle, depth) if maker is nested else maker(dice, width, angle)
    if operation.num_qubits > width:
        raise ValueError(f"{operation.name} is too wide")
    is_own = maker in (custom, nested)
    dice.recipe.append(f"{type(operation).__name__}:{operation.name}" if is_own else operation.name)
    return operation


def clifford(dice, width):
    return random_clifford(dice.integer(1, width), seed=dice.seed())


def initialize(dice, width):
    width = dice.integer(1, min(width, 3))
    if dice.chance(0.2):
        return lib.Initialize(dice.integer(0, 2**width - 1), num_qubits=width)
    return lib.Initialize(dice.pick([dice.ket(width), dice.label(width, "01+-rl")]))
