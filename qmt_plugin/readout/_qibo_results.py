"""Which shots belong to a Qibo result.

Qibo keeps shots on the ``M`` gate, which all runs of a circuit share. A simulator's result draws
its shots when it is first read, unless the gate has some: then it takes those, whichever run they
are from. On Qibolab, each run overwrites the shots of the one before.

Every public way to read a result writes to it and to its gates, so this module looks at the
private ``_samples``, ``_frequencies`` and ``_probs``, and keeps its own notes.
"""

import copy
import gc
import weakref
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._checks import frozen
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._extras import is_instance

# Two draws from one state differ by this many standard errors about once in a million.
_STALE_SIGMAS = 5
_REMEDY = "Read each result before the circuit runs again, or give every run new M gates."

# By the id of a living result: its shots, or None if they are lost.
_known: dict[int, NDArray[np.uint8] | None] = {}
# By a gate's store: the array that it held when its shots were last credited to a result.
_credited: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def result_shots(result: Any) -> NDArray[np.uint8]:
    """Return the shots of a result, the same each time."""
    if not result.measurements:
        raise InputError("The Qibo result has no measurements; add an M gate to its circuit.")
    _require_unscrambled(result)
    if id(result) not in _known:
        if _can_draw(result):
            _remember(result, _simulated(result))
        elif _relies_on_gates(result):
            _attribute_gate_shots(result)
        else:
            _remember(result, _held(result))
    shots = _known.get(id(result))
    if shots is None:
        raise InputError(
            "The shots of this Qibo result cannot be told from another run's: Qibo keeps them on "
            f"the M gate, which the runs share. {_REMEDY}"
        )
    return shots


def register_shots(store: Any) -> NDArray[np.uint8]:
    """Return the latest shots of one ``M`` gate, from what ``circuit.add`` returned for it."""
    latest: Any = getattr(store.circuit, "_final_state", None)
    is_simulated = hasattr(latest, "_probs") and not _is_qibolab(store)
    if getattr(latest, "measurements", None) and (is_simulated or not store.has_samples()):
        for gate, shots in zip(
            latest.measurements, _by_gate(latest, result_shots(latest)), strict=True
        ):
            if gate.result is store:
                return shots
    if not store.has_samples():
        raise InputError(
            "This Qibo measurement has no shots; run its circuit, and give the result."
        )
    return _bits(store, store._samples)


def _remember(result: Any, shots: NDArray[np.uint8] | None) -> None:
    # Clifford results cannot be hashed, so a WeakKeyDictionary will not do.
    _known[id(result)] = None if shots is None else frozen(shots)
    weakref.finalize(result, _known.pop, id(result), None)


def _is_qibolab(holder: Any) -> bool:
    return getattr(getattr(holder, "backend", None), "name", None) == "qibolab"


def _is_clifford(result: Any) -> bool:
    return hasattr(result, "symplectic_matrix")


def _can_draw(result: Any) -> bool:
    """Tell whether a result has the state, or the probabilities, that its shots come from."""
    if _is_clifford(result):
        return result.symplectic_matrix is not None
    if hasattr(result, "weight"):
        return True
    # Without a state, the probabilities of a result that has shots are only their frequencies.
    return result._probs is not None and (hasattr(result, "state") or result._samples is None)


def _relies_on_gates(result: Any) -> bool:
    """Tell whether the backend left the shots on the gates alone."""
    return result._samples is None or _is_qibolab(result) or _is_clifford(result)


def _bits(holder: Any, samples: Any) -> NDArray[np.uint8]:
    if not isinstance(samples, np.ndarray | list):
        samples = (getattr(holder, "backend", None) or holder._backend).to_numpy(samples)
    return np.array(samples, dtype=np.uint8, order="C")


def _on_gates(result: Any) -> NDArray[np.uint8] | None:
    stored = [gate.result._samples for gate in result.measurements]
    if any(part is None or len(part) != result.nshots for part in stored):
        return None
    return np.hstack([_bits(result, part) for part in stored])


def _held(result: Any) -> NDArray[np.uint8] | None:
    """Return what Qibo would give as the shots, if it has any."""
    return _on_gates(result) if result._samples is None else _bits(result, result._samples)


def _by_gate(result: Any, shots: NDArray[np.uint8]) -> list[NDArray[np.uint8]]:
    ends = np.cumsum([len(gate.target_qubits) for gate in result.measurements])
    return np.hsplit(shots, ends[:-1])


def _simulated(result: Any) -> NDArray[np.uint8]:
    """Return the shots that a simulator's result has drawn, or else draw them from its state."""
    held = None if result._samples is None else _bits(result, result._samples)
    if (frequencies := getattr(result, "_frequencies", None)) is not None:
        # They differ from the samples only if they were drawn first, and so from this state.
        outcomes = np.repeat(list(frequencies), list(frequencies.values()))
        places = np.arange(sum(len(gate.target_qubits) for gate in result.measurements))[::-1]
        if held is None or not np.array_equal(np.sort(held @ (1 << places)), np.sort(outcomes)):
            shuffled = np.random.default_rng(outcomes[:: max(1, len(outcomes) // 64)])
            return (shuffled.permutation(outcomes)[:, None] >> places & 1).astype(np.uint8)
    if held is None or len(held) != result.nshots:
        return _drawn(result)

    store = result.measurements[0].result
    if np.array_equal(held, _on_gates(result)):  # type: ignore[arg-type]
        if _credited.get(store) is store._samples:
            return _drawn(result)
        _credited[store] = store._samples
    # Qibo does not record where the shots came from, so they are compared with the state's.
    before = np.random.get_state()  # noqa: NPY002
    drawn = _drawn(result)
    if _differ(held, drawn):
        return drawn
    np.random.set_state(before)  # noqa: NPY002
    return held


def _drawn(result: Any) -> NDArray[np.uint8]:
    """Let Qibo draw the shots, with the backend's seed and the gates' bit flips, on a copy."""
    gates = [copy.copy(gate) for gate in result.measurements]
    for gate in gates:
        gate.result = type(gate.result)(gate.target_qubits)
    has_flips = any(gate.has_bitflip_noise() for gate in gates)
    if has_flips and is_instance(result, "qibo.result", "CircuitResult"):
        # Here probabilities() replaces _probs by frequencies that have the flips already.
        twin = type(result)(result.state(), gates, backend=result.backend, nshots=result.nshots)
    else:
        twin = copy.copy(result)
        twin.measurements, twin._samples, twin._frequencies = gates, None, None
    return _bits(result, twin.samples())


def _differ(first: NDArray[np.uint8], second: NDArray[np.uint8]) -> bool:
    """Tell whether equally many shots differ in a bit, a pair's parity or the total parity."""

    def parities(bits: NDArray[np.uint8]) -> NDArray[np.float64]:
        signs = 1.0 - 2 * bits
        means = signs.mean(axis=0), signs.T @ signs / len(signs), signs.prod(axis=1).mean()
        return np.concatenate([np.ravel(mean) for mean in means])

    these, other = parities(first), parities(second)
    variances = 2 * (1 - ((these + other) / 2) ** 2) / len(first)
    return bool(((these - other) ** 2 > _STALE_SIGMAS**2 * variances).any())


def _require_unscrambled(result: Any) -> None:
    order = [qubit for gate in result.measurements for qubit in gate.target_qubits]
    if _is_clifford(result) and not _can_draw(result) and order != sorted(order):
        raise InputError(
            f"The circuit measures its qubits in the order {order}, and Qibo's Clifford backend "
            "mixes up such bits when it repeats a noisy circuit. Measure them in rising order."
        )


def _attribute_gate_shots(result: Any) -> None:
    """Credit the shots on a gate to a result, unless another result would give the same ones.

    Nothing leads from a gate to its results, so the garbage collector is asked for them. That
    takes milliseconds, and so all that it finds are settled at once.
    """
    unread = [
        (other, _held(other))
        for other in gc.get_referrers(type(result))
        if type(other) is type(result)
        and id(other) not in _known
        and hasattr(other, "_samples")
        and other.measurements
        and not _can_draw(other)
    ]

    def claims(other: Any, shots: NDArray[np.uint8]) -> set[tuple[int, bytes]]:
        parts = zip(other.measurements, _by_gate(other, shots), strict=True)
        return {(id(gate.result), part.tobytes()) for gate, part in parts}

    claimed = [(other, shots, claims(other, shots)) for other, shots in unread if shots is not None]
    claimants = Counter(claim for *_, claims in claimed for claim in claims)
    for other, shots, claimed_by_other in claimed:
        if _relies_on_gates(other):
            is_sole = len(shots) == other.nshots and all(
                claimants[claim] == 1 for claim in claimed_by_other
            )
            _remember(other, shots if is_sole else None)
