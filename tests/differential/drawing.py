"""What the draws of both SDKs share: a seeded source of choices, and the case that they return."""

from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from scipy.stats import unitary_group


class Dice:
    """Random choices, with a record of what was drawn and of what the SDK could not do."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.recipe = []
        self.fallbacks = []

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def integer(self, low, high):
        """Return a whole number from ``low`` to ``high``, both included."""
        return int(self.rng.integers(low, high + 1))

    def seed(self):
        return self.integer(0, 2**30)

    def pick(self, options):
        options = list(options)
        return options[self.integer(0, len(options) - 1)]

    def weighted(self, weights):
        return self.pick(option for option, weight in weights.items() for _ in range(weight))

    def sample(self, size, count):
        return self.rng.permutation(size)[:count].tolist()

    def angle(self):
        """Return an angle that is mostly generic, and sometimes special or beyond a full turn."""
        if self.chance(0.1):
            return self.integer(-4, 8) * np.pi / 2
        return self.pick([-1, 1]) * self.rng.uniform(0.5, 9 if self.chance(0.2) else 2.7)

    def angles(self, count):
        return [self.angle() for _ in range(count)]

    def label(self, width, letters="IXYZ"):
        return "".join(self.pick(letters) for _ in range(width))

    def unitary(self, width):
        """Return a unitary, which may be a strided view or real."""
        matrix = unitary_group.rvs(2**width, random_state=self.rng)
        real = np.linalg.qr(matrix.real)[0]
        return self.pick([matrix, matrix, matrix.T, matrix[:, ::-1], matrix[::-1], real])

    def ket(self, width):
        return self.unitary(width)[:, 0]

    @contextmanager
    def attempt(self, step):
        """Count a step that the SDK cannot do, and strike it from the recipe."""
        length = len(self.recipe)
        try:
            yield
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # A panic in Qiskit's Rust core is not an Exception.
            del self.recipe[length:]
            self.fallbacks.append(f"{step}: {type(error).__name__}")

    def retry(self, step, draw):
        for _ in range(30):
            with self.attempt(step):
                return draw()
        raise RuntimeError(f"no draw succeeded: {self.fallbacks}")


@dataclass
class Case:
    circuit: object
    #: The true density matrix of the whole circuit, for each row of parameters.
    states: list
    #: The qubits that are worth measuring, numbered as a ShadowExperiment numbers them.
    qubits: list
    #: The wire of the circuit on which each qubit ends.
    wires: list
    #: Rows of parameter values, or None.
    values: object = None
    #: Further arguments of the ShadowExperiment, which runs the first row.
    options: dict = field(default_factory=dict)
    #: How many instructions at the end of a Qiskit circuit come after its state.
    ending: int = 0
    #: Whether it is a routed Qibo circuit, whose observables mean qubits and ``measured`` wires.
    is_routed: bool = False
