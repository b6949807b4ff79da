"""Backends by name."""

from collections.abc import Sequence
from typing import Any

from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._extras import require


def named_backend(name: str, qubits: Sequence[int | str] | None, account: str | None = None) -> Any:
    """Return the backend that a name on the command line stands for."""
    family, _, detail = name.partition(":")
    if name.startswith("ibm_"):
        return _ibm_device(name, account)
    if account is not None:
        raise InputError(f"--account is for IBM's devices, and {name!r} is none; leave it out.")
    if name == "aer":
        from qiskit_aer import AerSimulator

        return AerSimulator()
    if name.lower().startswith("fake"):
        return _simulated_ibm_device(name)
    if name == "emulator":
        from qmt_plugin.qibo import emulator

        return emulator(1 if qubits == [0] else 2)
    if family == "qibo" or (family == "qibolab" and detail):
        qibo = require("qibo", "qibo")
        options = {"platform": detail} if family == "qibolab" else {}
        try:
            return qibo.construct_backend("qibolab" if options else detail or "numpy", **options)
        except Exception as error:
            raise InputError(f"Qibo cannot make the backend {name!r}: {error}") from error
    raise InputError(
        f"The backend {name!r} is unknown. Give aer, an IBM device such as ibm_kingston, a "
        "simulated one such as fake_manila, qibo, qibo:NAME, qibolab:PLATFORM or emulator."
    )


def all_qubits(name: str, backend: Any) -> list[int | str]:
    """Return the qubits of a device. A simulator has any number."""
    if qubits := CircuitDevice.of(backend).capabilities.qubits:
        return list(qubits)
    raise InputError(f"The simulator {name!r} has no qubits of its own; give --qubits.")


def working_qubits(name: str, backend: Any) -> list[int | str]:
    """Return those of them that are neither faulty nor untuned."""
    faulty = CircuitDevice.of(backend).capabilities.faulty
    return [qubit for qubit in all_qubits(name, backend) if qubit not in faulty]


def _ibm_device(name: str, account: str | None) -> Any:
    runtime = require("qiskit_ibm_runtime", "experiments")
    try:
        return runtime.QiskitRuntimeService(name=account).backend(name)
    except Exception as error:
        raise InputError(
            f"IBM's service does not give {name!r}: {error} It needs an account that "
            "QiskitRuntimeService.save_account has saved, and that can reach this device."
        ) from error


def _simulated_ibm_device(name: str) -> Any:
    provider = require("qiskit_ibm_runtime.fake_provider", "experiments")
    devices = {
        "fake_" + kind.removeprefix("Fake").removesuffix("V2").lower(): getattr(provider, kind)
        for kind in dir(provider)
        if kind.startswith("Fake") and not kind.startswith("FakeProvider")
    }
    wanted = "fake_" + name.lower().replace("_", "").removeprefix("fake").removesuffix("v2")
    if wanted not in devices:
        raise InputError(f"There is no simulated device {name!r}. There are: {', '.join(devices)}.")
    return devices[wanted]()
