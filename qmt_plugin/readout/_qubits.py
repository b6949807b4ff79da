"""Physical qubits: their names, their clusters, and the clbits that they are read into."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from qmt_plugin.base._checks import are_several, complex_array, is_iterable, listed, qubit_name
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, Group, Qubit

# A joint POVM takes 6**qubits probes.
LARGEST_CLUSTER = 5


class MeasuredQubits(list[Qubit | None]):
    """The physical qubit behind each clbit, or ``None`` for a clbit that nothing writes.

    Attributes:
        turns: For each clbit whose axis the circuit turns back, the unitary before its readout.
            Slices and plain copies of the list do not carry these.
        from_qibo: Whether the circuit is Qibo's, whose bit strings have clbit 0 leftmost.
        steering: The clbits whose final value a later condition, switch, loop or store read. A
            wrong reading of one changed the rest of its shot.
        steered: The clbits that such a wrong reading can reach.
        instructions: The name of each clbit's reading, unless that is ``measure``.
    """

    def __init__(
        self,
        qubits: Iterable[Qubit | None] = (),
        turns: Mapping[int, ComplexArray] | None = None,
        from_qibo: bool = False,
        *,
        steering: Iterable[int] = (),
        steered: Iterable[int] = (),
        instructions: Mapping[int, str] | None = None,
    ) -> None:
        super().__init__(qubits)
        self.turns: dict[int, ComplexArray] = dict(turns or {})
        self.from_qibo = from_qibo
        self.steering: frozenset[int] = frozenset(steering)
        self.steered: frozenset[int] = frozenset(steered)
        self.instructions: dict[int, str] = dict(instructions or {})

    def copy(self) -> "MeasuredQubits":
        """Return a copy that keeps the attributes."""
        return MeasuredQubits(self, **vars(self))


def ordered(given: object, name: str) -> list[object]:
    """Return the entries of an argument whose order matters."""
    if isinstance(given, str | set | frozenset | Mapping) or not is_iterable(given):
        raise InputError(f"{name} is {given!r}; give a list of physical qubits such as [0, 1].")
    return listed(given, name)


def read_groups(given: object, name: str, largest: int) -> list[Group]:
    """Return groups of 1 to ``largest`` qubits, no two of which share a qubit."""
    if not are_several(given):
        raise InputError(f"{name} is {given!r}; give a list such as [(0, 1), (4, 5)].")
    groups = [tuple(map(qubit_name, ordered(group, f"An entry of {name}"))) for group in given]
    for group in groups:
        if not 0 < len(group) <= largest:
            raise InputError(f"{name} has the cluster {group}; give 1 to {largest} qubits in each.")
    for qubit, times in Counter(qubit for group in groups for qubit in group).most_common(1):
        if times > 1:
            raise InputError(f"Qubit {qubit!r} is in {name} {times} times; give each qubit once.")
    return groups


def completed(groups: Sequence[Group], qubits: Sequence[Qubit]) -> list[Group]:
    """Return the groups and every other qubit alone, in the order of ``qubits``."""
    home = {qubit: group for group in groups for qubit in group}
    known = set(qubits)
    for qubit in home:
        if qubit not in known:
            raise InputError(
                f"A cluster has qubit {qubit!r}, which is not among the physical qubits; add it."
            )
    return list(dict.fromkeys(home.get(qubit, (qubit,)) for qubit in qubits))


def read_clusters(
    clusters: object, qubits: Group, largest: int = LARGEST_CLUSTER
) -> list[Group] | None:
    """Return a group for every qubit, or ``None`` for ``"auto"``."""
    if isinstance(clusters, str):
        if clusters != "auto":
            raise InputError(f"clusters is {clusters!r}; give None, 'auto' or a list of tuples.")
        return None
    return completed(read_groups(() if clusters is None else clusters, "clusters", largest), qubits)


def read_couplings(coupling_map: Any, qubits: Sequence[Qubit]) -> tuple[tuple[Qubit, Qubit], ...]:
    """Return each coupled pair among ``qubits`` once."""
    position = {qubit: place for place, qubit in enumerate(qubits)}
    try:
        edges = [
            (position.get(qubit_name(a)), position.get(qubit_name(b))) for a, b in coupling_map
        ]
    except (TypeError, ValueError) as error:
        raise InputError(f"coupling_map must be a list of pairs of qubits: {error}") from error
    pairs = {(min(a, b), max(a, b)) for a, b in edges if a is not None and b is not None and a != b}
    return tuple((qubits[a], qubits[b]) for a, b in sorted(pairs))


def read_measured(qubits: object) -> tuple[list[Qubit | None], dict[int, ComplexArray]]:
    """Return the physical qubit behind each clbit, and the list's axis corrections."""
    names = [None if qubit is None else qubit_name(qubit) for qubit in ordered(qubits, "qubits")]
    if not names:
        raise InputError("qubits is empty; give the physical qubit behind each clbit.")
    turns = {
        k: complex_array(rotation, "An axis correction")
        for k, rotation in getattr(qubits, "turns", {}).items()
    }
    return names, turns
