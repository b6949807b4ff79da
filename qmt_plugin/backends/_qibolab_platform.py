"""A Qibolab platform's own habits: its tuned gates, its readout's settings and its connection."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import qibolab
from qibo import gates

from qmt_plugin.base._types import Qubit
from qmt_plugin.jobs._journal import journal

_EMULATOR = "qibolab._core.instruments.emulator"


def tuned(platform: Any) -> Any:
    """Return a view of a platform without the empty gates that labs leave until they are tuned.

    Qibolab would compile those to no pulse, without an error. It also starts a gate without
    waiting for a qubit on which that plays nothing, so such a qubit gets a virtual Z of zero.
    """

    def cleaned(natives: Any, pair: Sequence[Qubit] = ()) -> Any:
        sequences = {name: getattr(natives, name) for name in type(natives).model_fields}
        changes = {
            name: anchored(sequence, pair) if sequence else None
            for name, sequence in sequences.items()
        }
        return natives.model_copy(update=changes)

    def anchored(sequence: Any, pair: Sequence[Qubit]) -> Any:
        drives = [platform.qubits[qubit].drive for qubit in silent(platform, sequence, pair)]
        anchors = [(drive, qibolab.VirtualZ(phase=0.0)) for drive in drives]
        return type(sequence)([*anchors, *sequence]) if anchors else sequence

    natives = platform.natives
    singles, pairs = natives.single_qubit, natives.two_qubit
    tables = {
        "single_qubit": {qubit: cleaned(entry) for qubit, entry in singles.items()},
        "two_qubit": type(pairs)({pair: cleaned(entry, pair) for pair, entry in pairs.items()}),
    }
    # A new platform would take over Ctrl-C.
    view = copy.copy(platform)
    view.parameters = platform.parameters.model_copy(
        update={"native_gates": natives.model_copy(update=tables)}
    )
    return view


def collapses(platform: Any) -> bool:
    """Tell whether a reading acts on the qubit. The emulator draws each one on its own."""
    players = (
        getattr(type(instrument), "play", None) for instrument in platform.instruments.values()
    )
    return not any(getattr(play, "__module__", "").startswith(_EMULATOR) for play in players)


def silent(platform: Any, sequence: Any, qubits: Sequence[Qubit]) -> list[Qubit]:
    """Return those of a gate's qubits on whose channels its sequence has nothing."""
    used, known = {channel for channel, _ in sequence}, platform.qubits
    return [qubit for qubit in qubits if qubit in known and used.isdisjoint(known[qubit].channels)]


def compiler_of(backend: Any) -> Any:
    """Return a backend's compiler, with half turns from ``RX`` wherever a qubit has that.

    Qibolab scales them from ``RX90`` if there is one, which can miss the tuned amplitude by far.
    """
    compiler = copy.copy(backend.compiler)
    rule = compiler.rules[gates.GPI]

    def half_turn(gate: Any, natives: Any) -> Any:
        return rule(gate, natives.model_copy(update={"RX90": None}) if natives.RX else natives)

    compiler.rules = compiler.rules | {gates.GPI: half_turn}
    return compiler


def readout_settings(platform: Any, qubit: Qubit) -> list[Any]:
    """Return a qubit's readout pulse, its bias, and the settings of all that reads it."""
    channels, wiring = platform.channels, platform.qubits[qubit]
    names = [wiring.acquisition, wiring.probe, wiring.flux]
    for channel in [channels.get(name) for name in names]:
        names += [getattr(channel, part, None) for part in ("lo", "mixer", "twpa_pump")]
    configs = platform.parameters.configs
    readout = getattr(platform.natives.single_qubit.get(qubit), "MZ", None) or ()
    parts = [*(configs[name] for name in names if name in configs), *(step for _, step in readout)]
    return [_plain(part.model_dump()) for part in parts]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in sorted(value.items()) if key != "id_"}
    return value.tolist() if isinstance(value, np.ndarray) else value


@contextmanager
def connected(platform: Any) -> Iterator[None]:
    """Connect a platform until the run ends, if it is not. After Ctrl-C its instruments stay off.

    Disconnecting zeroes flux biases and switches pumps off, so it is never done between jobs.
    """
    try:
        if not platform.is_connected:
            journal().at_the_end.callback(platform.disconnect)
            platform.connect()
        yield
    except KeyboardInterrupt:
        platform.disconnect()
        raise
    except RuntimeError as error:
        # That is how a platform's own handler reports Ctrl-C, once it has disconnected.
        if not platform.is_connected and "job was cancelled" in str(error):
            raise KeyboardInterrupt(str(error)) from error
        raise
