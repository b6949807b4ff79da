"""A calibrated platform for Qibolab's pulse emulator, which comes without one."""

import signal
import threading
from collections.abc import Sequence
from typing import Any

from qmt_plugin.base._checks import whole_number
from qmt_plugin.base._errors import BackendError, InputError
from qmt_plugin.base._extras import require
from qmt_plugin.base._types import QiboBackend

# Times are in ns, and frequencies in Hz.
_FREQUENCIES = (5.0e9, 6.5e9)
_ANHARMONICITY = -250e6
_RABI_FREQUENCY = 100e6
# A DRAG pulse, tuned so that the third level leaves no phase error.
_PI_DURATION = 20
_PI_AMPLITUDE = 0.4187
_DRAG = {"kind": "drag", "rel_sigma": 0.25, "beta": 0.39}
# The emulator fails without any decay, so there is some, far too slow to see.
_T1 = 1e9
# A flux pulse tunes |11> into resonance with |02> for one full cycle, which this coupling fits
# into its duration. Virtual Z gates then undo the phase that each qubit gathered alone.
_COUPLING = 11.785e6
_CZ_DURATION = 30
_CZ_FLUX = 0.26889
_CZ_PHASES = (-0.078, -2.975)
SQUARE = {"kind": "rectangular"}


def emulator(num_qubits: int) -> QiboBackend:
    """Return a Qibolab backend that simulates the pulses on one or two transmons.

    The qubits are 0 and 1, with three levels each and a flux-pulse CZ between them. Errors come
    from the pulses alone, since the emulator's readout is perfect.

    Args:
        num_qubits: 1 or 2.

    Example:
        >>> result = qmt.MeasurementTomography([0]).run(qmt.qibo.emulator(1), shots=10_000, seed=1)
        >>> result.povm.assignment_matrix().round(1).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    if whole_number(num_qubits, "num_qubits") > len(_FREQUENCIES):
        raise InputError(f"num_qubits is {num_qubits}; the emulator is calibrated for 1 or 2.")
    return emulated_backend(range(int(num_qubits)))


def emulated_backend(names: Sequence[int | str]) -> Any:
    """Return the emulator with these ids for its qubits."""
    require("qibo", "emulator")
    lab = require("qibolab", "emulator")
    require("qutip", "emulator")
    engine = require("qibolab.instruments.emulator", "emulator")
    kinds = (engine.HamiltonianConfig, engine.DriveEmulatorConfig, engine.FluxEmulatorConfig)
    lab.ConfigKinds.extend([kind for kind in kinds if kind not in lab.ConfigKinds.registered()])

    # The emulator finds a channel's transmon by the number that its name starts with.
    qubits = {name: lab.Qubit.default(number) for number, name in enumerate(names)}
    channels = {}
    for qubit in qubits.values():
        channels[qubit.drive] = lab.IqChannel()
        channels[qubit.flux] = lab.DcChannel()
        channels[qubit.acquisition] = lab.AcquisitionChannel(probe=qubit.probe)
    controller = engine.EmulatorController(address="", channels=channels)
    configs = _configs(list(qubits.values()))
    return backend_of("emulator", controller, qubits, configs, _native_gates(qubits))


def backend_of(name: str, controller: Any, qubits: Any, configs: Any, native_gates: Any) -> Any:
    """Return the backend of a platform whose only instrument is a simulated one."""
    qibo, lab = require("qibo", "qibo"), require("qibolab", "qibo")
    parameters = lab.Parameters.model_validate({"configs": configs, "native_gates": native_gates})
    if threading.current_thread() is not threading.main_thread():
        raise BackendError(f"Qibolab makes platforms only in the main thread; call {name} there.")
    # A platform takes over Ctrl-C to shut its instruments down, and this one has none.
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        platform = lab.Platform(name, parameters, {name: controller}, qubits)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    return qibo.construct_backend("qibolab", platform=platform)


def _configs(qubits: Sequence[Any]) -> dict[str, Any]:
    transmons: dict[int, Any] = {}
    hamiltonian = {"kind": "hamiltonian", "transmon_levels": 3, "qubits": transmons}
    configs: dict[str, Any] = {"hamiltonian": hamiltonian}
    for number, (qubit, frequency) in enumerate(zip(qubits, _FREQUENCIES, strict=False)):
        transmons[number] = {
            "frequency": frequency,
            "anharmonicity": _ANHARMONICITY,
            "t1": {"0-1": _T1},
        }
        configs[qubit.drive] = {
            "kind": "drive-emulator",
            "frequency": frequency,
            "rabi_frequency": _RABI_FREQUENCY,
        }
        configs[qubit.flux] = {"kind": "flux-emulator", "offset": 0}
        configs[qubit.acquisition] = {"kind": "acquisition", "delay": 0, "smearing": 0}
    if len(qubits) == 2:
        hamiltonian["pairs"] = {"0-1": {"coupling": _COUPLING}}
    return configs


def _native_gates(qubits: dict[int | str, Any]) -> dict[str, Any]:
    pi_pulse = pulse(_PI_DURATION, _PI_AMPLITUDE, _DRAG)
    readout = {
        "kind": "readout",
        "acquisition": {"kind": "acquisition", "duration": 10},
        "probe": pulse(10, 0.1, SQUARE),
    }
    single_qubit = {
        name: {"RX": [(qubit.drive, pi_pulse)], "MZ": [(qubit.acquisition, readout)]}
        for name, qubit in qubits.items()
    }
    two_qubit = {}
    if len(qubits) == 2:
        pair = list(qubits.values())
        corrections = [
            (qubit.drive, {"kind": "virtualz", "phase": phase})
            for qubit, phase in zip(pair, _CZ_PHASES, strict=True)
        ]
        flux = (pair[1].flux, pulse(_CZ_DURATION, _CZ_FLUX, SQUARE))
        two_qubit[tuple(qubits)] = {"CZ": [flux, *corrections]}
    return {"single_qubit": single_qubit, "two_qubit": two_qubit}


def pulse(duration: float, amplitude: float, envelope: dict[str, Any]) -> dict[str, Any]:
    """Return a pulse as a platform's parameters hold it."""
    return {"kind": "pulse", "duration": duration, "amplitude": amplitude, "envelope": envelope}
