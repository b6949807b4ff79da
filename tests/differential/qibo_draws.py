"""Draw a Qibo circuit, and perhaps add noise, transpile it, fuse it, or save and reload it."""

import copy
import inspect

import networkx as nx
import numpy as np
import qibo
from differential import backends, truth
from differential.drawing import Case
from qibo import callbacks, gates, noise, transpiler

QUBITS = {"q", "q0", "q1", "q2"}
ANGLES = {"theta", "phi", "lam", "phi0", "phi1"}


def _arguments(kind):
    return [name for name in inspect.signature(kind).parameters if name != "trainable"]


#: Every class that takes nothing but qubits and angles.
PLAIN = [
    kind
    for kind in vars(gates).values()
    if inspect.isclass(kind)
    and issubclass(kind, gates.Gate)
    and not issubclass(kind, gates.SpecialGate | gates.FanOut | gates.Barrier)
    and QUBITS & set(_arguments(kind))
    and set(_arguments(kind)) <= QUBITS | ANGLES
]


def _width(kind):
    return len(QUBITS.intersection(_arguments(kind)))


def plain(dice, qubits):
    kind = dice.pick(kind for kind in PLAIN if _width(kind) <= len(qubits))
    angles = dice.angles(len(ANGLES.intersection(_arguments(kind))))
    if kind is gates.MS:
        angles[-1] = dice.rng.uniform(0.3, np.pi / 2)
    options = {"trainable": False} if angles and dice.chance(0.25) else {}
    return kind(*qubits[: _width(kind)], *angles, **options)


def special(dice, qubits):
    some = qubits[: dice.integer(1, min(3, len(qubits)))]
    name, trainable = dice.pick([None, None, "h", "cx", "measure"]), dice.chance(0.7)
    makers = [
        lambda: gates.Unitary(dice.unitary(len(some)), *some, name=name, trainable=trainable),
        lambda: gates.Unitary(dice.unitary(1), qubits[0]),
        lambda: gates.I(*some),
    ]
    if len(qubits) > 1:
        cut, last = dice.integer(1, len(qubits) - 1), len(qubits) - 1
        makers += [
            lambda: gates.GeneralizedfSim(*qubits[:2], dice.unitary(1), dice.angle()),
            lambda: gates.GeneralizedRBS(qubits[:cut], qubits[cut:], *dice.angles(2)),
            lambda: gates.FanOut(*qubits),
            lambda: gates.Multiplexor(
                qubits[:last], qubits[last], dice.angles(2**last), dice.pick("yz")
            ),
        ]
    return dice.pick(makers)()


def gate(dice, width):
    qubits = dice.sample(width, width)
    count = dice.integer(1, width - 1) if width > 1 and dice.chance(0.35) else 0
    result = dice.weighted({plain: 3, special: 1})(dice, qubits[count:])
    name = type(result).__name__
    if count and not result.control_qubits:
        result, name = result.controlled_by(*qubits[:count]), name + ".controlled_by"
    if dice.chance(0.25):
        result, name = result.dagger(), name + ".dagger"
    dice.recipe.append(name)
    return result


def marker(dice, width):
    qubits = dice.sample(width, dice.integer(1, width))
    barrier, align = gates.Barrier(*qubits), gates.Align(qubits[0], dice.pick([0, 40]))
    result = dice.pick([barrier, barrier, align, align, gates.CallbackGate(callbacks.Norm())])
    dice.recipe.append(type(result).__name__)
    return result


def channel(dice, width):
    qubits = dice.sample(width, dice.integer(1, min(2, width)))
    first, count, strength = qubits[0], len(qubits), dice.rng.uniform(0.2, 0.5)
    kraus = dice.unitary(count + 1)[:, : 2**count].reshape(2, 2**count, 2**count).astype(complex)
    unitary = dice.unitary(count).astype(complex)
    makers = [
        lambda: gates.KrausChannel([tuple(qubits)] * 2, list(kraus)),
        lambda: gates.UnitaryChannel([tuple(qubits)], [(strength, unitary)]),
        lambda: gates.PauliNoiseChannel(tuple(qubits), [(dice.label(count, "XYZ"), strength)]),
        lambda: gates.DepolarizingChannel(tuple(qubits), strength),
        lambda: gates.ThermalRelaxationChannel(first, [1.0, dice.pick([0.7, 1.5]), strength, 0.1]),
        lambda: gates.AmplitudeDampingChannel(first, strength),
        lambda: gates.PhaseDampingChannel(first, strength),
        lambda: gates.ResetChannel(first, [strength, 0.1]),
    ]
    result = dice.pick(makers)()
    dice.recipe.append(type(result).__name__)
    return result


def _turn(dice, qubit):
    return gates.U3(qubit, *dice.rng.uniform(0.5, 2.6, 3).tolist())


def collapse(dice, width):
    qubit = dice.integer(0, width - 1)
    dice.recipe.append("M(collapse)")
    return [gates.M(qubit, collapse=True), _turn(dice, qubit)]


def final_measurements(dice, width):
    qubits = dice.sample(width, dice.integer(1, width))
    style = dice.weighted({"joint": 4, "separate": 4, "p0": 3, "basis": 1})
    dice.recipe.append(f"M({style})")
    if style == "separate":
        return [gates.M(qubit) for qubit in qubits]
    options = {"joint": {}, "p0": {"p0": 0.03, "p1": 0.1}, "basis": {"basis": gates.X}}
    return gates.M(*qubits, **options[style])


def _wire_names(dice, width, setup):
    if dice.chance(0.75):
        return None
    numbers = dice.sample(backends.WIDTH, width)
    # Only Qibo's backends know qubits by name.
    names = [f"A{n}" for n in numbers] if setup.name == "qibo" and dice.chance(0.5) else numbers
    dice.recipe.append(f"wire_names={names}".replace(" ", ""))
    return names


def build(dice, setup, noisy):
    width = dice.weighted({1: 1, 2: 3, 3: 4, 4: 2})
    mixed = noisy or dice.chance(0.15)
    circuit = qibo.Circuit(width, density_matrix=mixed, wire_names=_wire_names(dice, width, setup))
    circuit.add(_turn(dice, qubit) for qubit in range(width))
    for _ in range(dice.integer(0, 3) if width > 1 else 0):
        circuit.add(gates.CNOT(*dice.sample(width, 2)))
    for _ in range(dice.integer(1, 4)):
        maker = dice.weighted({gate: 50, marker: 7, collapse: 1, channel: 25 * noisy})
        circuit.add(dice.retry("build a Qibo gate", lambda maker=maker: maker(dice, width)))
    if dice.chance(0.3) and not noisy:
        circuit.add(final_measurements(dice, width))
    return circuit


def with_noise_model(dice, circuit):
    model = noise.NoiseModel()
    errors = [
        noise.PauliError([("X", 0.05), ("Z", 0.1)]),
        noise.DepolarizingError(0.15),
        noise.AmplitudeDampingError(0.2),
        noise.PhaseDampingError(0.3),
        noise.ThermalRelaxationError(1.0, 0.8, 0.2),
        noise.ResetError(0.15, 0.05),
    ]
    if dice.chance(0.7):
        model.add(dice.pick(errors), gates.U3, dice.pick([None, 0]))
    if dice.chance(0.7):
        model.add(noise.ReadoutError(np.array([[0.97, 0.03], [0.1, 0.9]])), gates.M)
        circuit.add(gates.M(qubit) for qubit in dice.sample(circuit.nqubits, circuit.nqubits))
        dice.recipe.append("ReadoutError")
    return model.apply(circuit)


def _other_values(dice, gate):
    def other(value):
        if np.ndim(value) == 2:
            return dice.unitary(len(value).bit_length() - 1)
        return value if isinstance(gate, gates.Align) else np.multiply(value, 0.55).tolist()

    values = tuple(other(value) for value in gate.parameters)
    return values[0] if len(values) == 1 else values


def set_parameters(dice, circuit):
    circuit.set_parameters([_other_values(dice, gate) for gate in circuit.trainable_gates])
    for gate in circuit.parametrized_gates:
        if not gate.trainable:
            gate.parameters = _other_values(dice, gate)
    return circuit


def invert(dice, circuit):
    return circuit.invert()


def fuse(dice, circuit):
    return circuit.fuse(max_qubits=dice.integer(1, 3))


def _unroller():
    return transpiler.Unroller(transpiler.NativeGates.default(), qibo.construct_backend("numpy"))


def unroll(dice, circuit):
    return _unroller()(circuit)


def compiled(dice, circuit):
    """Return the case of a circuit that is measured, placed, routed and perhaps unrolled."""
    circuit = copy.deepcopy(circuit)
    is_measured = not circuit.measurements and dice.chance(0.8)
    if is_measured:
        qubits = dice.sample(circuit.nqubits, circuit.nqubits)
        circuit.add(dice.pick([[gates.M(*qubits)], [gates.M(qubit) for qubit in qubits]]))
    elif circuit.measurements:
        raise NotImplementedError("only the measured qubits could be followed")
    graph = nx.path_graph([circuit.wire_names[k] for k in dice.sample(*[circuit.nqubits] * 2)])
    router = dice.pick([transpiler.Sabre, transpiler.ShortestPaths])(seed=dice.seed())
    passes = [router, *[_unroller()] * dice.chance(0.7)]
    routed, layout = transpiler.Passes(passes, connectivity=graph)(circuit)
    case = _case(routed)
    if is_measured:
        case.wires, case.is_routed = [layout[name] for name in circuit.wire_names], True
    return case


def through_qasm(dice, circuit):
    # Some versions of the parser reject the header that Qibo writes.
    return qibo.Circuit.from_qasm(circuit.to_qasm().replace("OPENQASM 2.0;", ""))


def through_dict(dice, circuit):
    return qibo.Circuit.from_dict(circuit.raw)


STEPS = {set_parameters: 0.3, invert: 0.05, unroll: 0.1}
STEPS |= {through_qasm: 0.15, through_dict: 0.15, fuse: 0.2}


def _case(circuit):
    qubits = list(range(circuit.nqubits))
    return Case(circuit, [truth.qibo_state(circuit)], qubits, qubits)


def draw(dice, setup, takes_values):
    noisy = dice.chance(0.3 if setup.name == "qibo" else 0.05)
    case = dice.retry("simulate in Qibo", lambda: _case(build(dice, setup, noisy)))
    for step, probability in ({with_noise_model: 0.5 * noisy} | STEPS).items():
        if dice.chance(probability):
            with dice.attempt(f"{step.__name__} in Qibo"):
                dice.recipe.append(step.__name__)
                case = _case(step(dice, copy.deepcopy(case.circuit)))
    if dice.chance(0.35):
        with dice.attempt("compile in Qibo"):
            dice.recipe.append("compiled")
            case = compiled(dice, case.circuit)
    trainable = case.circuit.trainable_gates
    if takes_values and trainable and dice.chance(0.3):
        with dice.attempt("set_parameters in Qibo"):
            values = [_other_values(dice, gate) for gate in trainable]
            case.states = [truth.qibo_state(case.circuit, values)]
            by_gate = dict(zip(trainable, values, strict=True))
            case.values, case.options["parameter_values"] = [values], dice.pick([values, by_gate])
            dice.recipe.append("parameter_values")
    return case
