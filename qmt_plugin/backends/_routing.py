"""Where a state ends on a device. States may be routed, since only their last qubits are read."""

import itertools
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from qiskit.transpiler import Target, TranspilerError, generate_preset_pass_manager

from qmt_plugin._checks import qubit_numbers
from qmt_plugin._errors import InputError
from qmt_plugin._types import Qubit
from qmt_plugin.backends._dispatch import circuit_sdk
from qmt_plugin.backends._qiskit import backend_of
from qmt_plugin.circuits._state import State
from qmt_plugin.circuits._to_qiskit import device_target
from qmt_plugin.circuits._translation import coupled_pairs, is_native


@dataclass(frozen=True)
class Device:
    """What a backend allows between its qubits.

    Attributes:
        target: Its gates, or ``None`` for a simulator that couples any qubits.
        names: What users call each qubit of the target.
        owner: The target's Qiskit backend, for its provider's own translation rules.
    """

    target: Target | None = None
    names: tuple[Qubit, ...] = ()
    owner: Any = None

    @classmethod
    def of(cls, backend: Any) -> Self:
        """Describe a backend or a sampler of either SDK."""
        if circuit_sdk(backend) == "qiskit":
            owner = backend_of(backend)
            target = None if owner is None else device_target(owner)
            if owner is None or target is None:
                return cls()
            return cls(target, tuple(range(target.num_qubits)), owner)
        if backend.name != "qibolab":
            return cls()
        from qmt_plugin.backends._qibolab import platform_target

        names = list(backend.platform.qubits)
        if all(isinstance(name, int) for name in names):
            names.sort()
        return cls(platform_target(backend.platform, names), tuple(names))

    def routed(self, state: State) -> State:
        """Return the state on its physical qubits, with gates only where the device has them."""
        width = state.body.num_qubits
        if self.target is None:
            qubits = state.qubits or tuple(range(width))
            # Qibo's own gates and channels run as they were written, so their wires stay.
            return replace(state, qubits=qubits) if state.source else state.compact(qubits)
        if state.qubits is None and width > len(self.names):
            raise InputError(
                f"The circuit has {width} qubits, but the backend has {len(self.names)}; use a "
                "larger one."
            )
        state = state.compact(state.qubits or self.names)
        positions = self._positions(state.qubits or ())
        if is_native(state.body, self.target, positions):
            return state
        # The seed is fixed so that a circuit always ends on the qubits of an earlier calibration.
        passes = generate_preset_pass_manager(
            optimization_level=1,
            backend=self.owner,
            target=self.target,
            initial_layout=positions,
            seed_transpiler=0,
        )
        try:
            body = passes.run(state.body)
        except TranspilerError as error:
            raise InputError(
                f"The circuit cannot be compiled for physical qubits {list(state.qubits or ())}. "
                f"Use connected qubits and gates that the backend can build. Qiskit says: "
                f"{textwrap.shorten(error.message, 300)}"
            ) from error
        final = body.layout.final_index_layout()
        ends = tuple(final[wire] for wire in state.ends)
        return replace(state, body=body, ends=ends).compact(self.names)

    def ancillas(self, partners: Sequence[Qubit], busy: Sequence[Qubit]) -> tuple[Qubit, ...]:
        """Return a different neighbour for each of ``partners``, among the qubits not ``busy``."""
        if self.target is None:
            unused = (qubit for qubit in itertools.count() if qubit not in busy)
            return tuple(itertools.islice(unused, len(partners)))
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import maximum_bipartite_matching

        size = len(self.names)
        pairs = coupled_pairs(self.target, range(size))
        free = np.full((size, size), pairs is None)
        for first, second in pairs or ():
            free[first, second] = free[second, first] = True
        free[:, self._positions(busy)] = False
        matches = maximum_bipartite_matching(csr_array(free[self._positions(partners)]), "column")
        if (matches < 0).any():
            raise InputError(
                f"Physical qubit {partners[matches.argmin()]!r} has no free neighbour to be its "
                "ancilla. Choose other physical qubits, or a projective measurement for it."
            )
        return tuple(self.names[match] for match in matches)

    def _positions(self, qubits: Sequence[Qubit]) -> list[int]:
        if self.owner is not None:
            qubit_numbers(qubits, "Qiskit numbers its qubits from 0.")
        for qubit in qubits:
            if qubit not in self.names:
                known = textwrap.shorten(str(list(self.names)), 80)
                raise InputError(f"The backend has no qubit {qubit!r}; its qubits are {known}.")
        return [self.names.index(qubit) for qubit in qubits]
