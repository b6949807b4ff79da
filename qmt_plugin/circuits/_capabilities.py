"""What a device can run, as far as writing circuits for it needs to know."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from qmt_plugin.base._types import Group, Qubit

if TYPE_CHECKING:
    from qiskit.transpiler import Target

# A device that has any of these instructions reads in mid-circuit.
DYNAMIC = ("reset", "if_else", "measure_2")


@dataclass(frozen=True)
class Capabilities:
    """The default stands for no device in particular: circuits then keep Qiskit's standard gates.

    Attributes:
        name: What messages call the device.
        target: Its instructions.
        qubits: What users call each qubit of the target. It is empty for a simulator that has any
            qubit that is named, and couples them all.
        faulty: The qubits that do not work, or are not tuned.
        broken: The pairs whose two-qubit gate does not work. The target leaves those gates out.
        owner: The Qiskit backend whose provider has translation rules of its own.
        unusable: The instructions that the target lists, and the device refuses all the same.
        bindable: The gates whose parameters the device is known to bind rightly.
        ignored_delays: The units of the delays that it cannot read, and that would change nothing.
        simulated: Whether all its ways to measure or to reset a qubit are alike.
        virtual_z: Whether ``rz`` may shift the phase of later pulses, and not rotate the state.
        unitary: Whether it runs only gates, and final measurements.
        reads_twice: Whether our own circuits can read each qubit once more before their end.
        merges_pulses: Whether a sampler's twirling replaces strings of pulses by its own.
        initializes: Whether it sets a state as it is, and no noise tells that from gates.
    """

    name: str = "The backend"
    target: "Target | None" = None
    qubits: Group = ()
    faulty: frozenset[Qubit] = frozenset()
    broken: frozenset[frozenset[Qubit]] = frozenset()
    owner: Any = None
    unusable: frozenset[str] = frozenset()
    bindable: frozenset[str] = frozenset()
    ignored_delays: frozenset[str] = frozenset()
    simulated: bool = False
    virtual_z: bool = True
    unitary: bool = False
    reads_twice: bool = True
    merges_pulses: bool = False
    initializes: bool = False

    def has(self, name: str) -> bool:
        """Tell whether the device runs an instruction of this name."""
        return self.target is not None and name in self.target and name not in self.unusable
