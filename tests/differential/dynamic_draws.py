"""Random dynamic circuits, with every kind of condition."""

from functools import reduce

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit.classical import expr

WIDTH, BITS = 3, 3


def draw(seed, suits_aer=False):
    """Half of the draws have Clifford gates and Paulis under parities, with a few exceptions.

    Aer cannot index a register, cast one, switch on an expression, or use a last clbit that
    nothing writes.
    """
    rng = np.random.default_rng(seed)
    register, rarely = ClassicalRegister(BITS, "m"), 0.1 if seed % 2 else 0.7
    circuit = QuantumCircuit(QuantumRegister(WIDTH), register)

    def gate(names):
        first, second = rng.permutation(WIDTH)[:2].tolist()
        name = rng.choice(["t", "ry", "cp"] if rng.random() < rarely else names)
        angles = [rng.uniform(0.4, 2.5)] * (name in ("ry", "cp"))
        getattr(circuit, name)(*angles, *[first, second][: 1 + name.startswith("c")])

    def correction():
        for _ in range(rng.integers(1, 3)):
            gate(["x", "y", "z"])

    for qubit in range(WIDTH):
        circuit.u(*rng.uniform(0.3, 2.8, 3), qubit)
    circuit.cx([0, 1], [1, 2])
    for turn in range(2):
        clbits = rng.permutation(BITS)[: rng.integers(1, 3)].tolist()
        for clbit in clbits if turn else {*clbits[1:], BITS - 1}:
            circuit.measure(qubit := int(rng.integers(WIDTH)), clbit)
            if rng.random() < 0.2:
                circuit.reset(qubit)
        for _ in range(2):
            _branch(circuit, register, rng, rarely, correction, suits_aer)
            gate(["h", "s", "sx", "cx", "cz"])
    return circuit


def _branch(circuit, register, rng, rarely, correction, suits_aer):
    (first, second, _), value = (register[k] for k in rng.permutation(BITS)), int(rng.integers(8))
    parities = [
        (first, value % 2),
        expr.logic_not(first),
        expr.bit_xor(first, second if suits_aer else expr.index(register, value % BITS)),
        expr.equal(reduce(expr.bit_xor, register), bool(value % 2)),
    ]
    others = [
        (register, value),
        expr.less(register, max(value, 1)),
        expr.logic_or(expr.logic_and(first, expr.logic_not(second)), expr.equal(register, value)),
        (expr.not_equal if suits_aer else expr.logic_and)(expr.bit_and(register, 6), 2),
        *["switch", "nested", "stored"],
    ]
    options = others if rng.random() < rarely else parities
    condition = options[rng.integers(len(options))]
    if isinstance(condition, str) and condition == "switch":
        with circuit.switch(
            register if value % 2 or suits_aer else expr.bit_and(register, 5)
        ) as case:
            for values in ([0, 3], [1 + value % 2], [case.DEFAULT]):
                with case(*values):
                    correction()
    elif isinstance(condition, str) and condition == "nested":
        with circuit.if_test((first, 1)):
            correction()
            with circuit.if_test((second, 0)):
                correction()
    else:
        if isinstance(condition, str):
            condition = circuit.add_var(f"v{circuit.num_vars}", expr.bit_xor(first, second))
        with circuit.if_test(condition) as otherwise:
            correction()
        if rng.random() < 0.3:
            with otherwise:
                correction()
