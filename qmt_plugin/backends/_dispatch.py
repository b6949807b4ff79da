"""Choosing the runner for a backend, and importing only the SDK that it needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qmt_plugin._checks import one_of
from qmt_plugin._errors import InputError
from qmt_plugin._extras import is_instance, require
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.jobs._runner import Runner


def sdk_of(backend: object) -> str | None:
    """Return ``"qiskit"`` or ``"qibo"`` for a backend that runs circuits, and else ``None``."""
    if is_instance(backend, "qiskit.providers", "BackendV2"):
        return "qiskit"
    if is_instance(backend, "qiskit.primitives", "BaseSamplerV2"):
        return "qiskit"
    return "qibo" if is_instance(backend, "qibo.backends.abstract", "Backend") else None


def circuit_sdk(backend: object) -> str:
    """Return the SDK of a backend, and refuse one that does not run circuits."""
    sdk = sdk_of(backend)
    if sdk is None:
        raise InputError(
            f"backend is {backend!r}, which runs no circuits; give an instance of a Qiskit "
            "BackendV2 or SamplerV2, or a Qibo backend from qibo.construct_backend."
        )
    return sdk


def runner_for(backend: Any, program: CircuitTable) -> Runner:
    """Compile a program for a backend of either SDK."""
    sdk = sdk_of(backend)
    if sdk is None:
        raise InputError(
            f"backend is {backend!r}; give an instance of a Qiskit BackendV2 or SamplerV2, a Qibo "
            "backend from qibo.construct_backend, a SimulatedDetector or a function."
        )
    if sdk == "qiskit":
        from qmt_plugin.backends._qiskit import qiskit_runner

        return qiskit_runner(backend, program)
    # Qibolab's backend derives from the NumPy simulator, so only its name tells them apart.
    if backend.name == "qibolab":
        from qmt_plugin.backends._qibolab import QibolabRunner

        return QibolabRunner(backend, program)
    from qmt_plugin.backends._qibo import QiboRunner
    from qmt_plugin.backends._qibo_dense import DenseQiboRunner, suits

    return (DenseQiboRunner if suits(backend, program) else QiboRunner)(backend, program)


def export_circuits(
    program: CircuitTable, labels: Sequence[str], sdk: str, backend: object = None
) -> list[Any]:
    """Return every row as a circuit of ``sdk``, compiled for ``backend`` if there is one.

    Qiskit circuits carry their row's label, by which their results are matched in any order.
    """
    circuits = _circuits(program, sdk, backend)
    if sdk == "qiskit":
        for circuit, label in zip(circuits, labels, strict=True):
            circuit.metadata = {"probe": label}
    return circuits


def _circuits(program: CircuitTable, sdk: str, backend: object) -> list[Any]:
    one_of(sdk, "sdk", ("qiskit", "qibo"))
    rows = np.arange(len(program))
    if backend is not None:
        if sdk_of(backend) != sdk:
            raise InputError(
                f"A {type(backend).__name__} does not run {sdk} circuits; make sdk and backend "
                "agree."
            )
        return runner_for(backend, program).circuits(rows)
    if sdk == "qiskit":
        from qmt_plugin.circuits._to_qiskit import QiskitRows

        return QiskitRows(program).circuits(rows)
    require("qibo", "qibo")
    from qmt_plugin.circuits._to_qibo import portable_circuits

    return portable_circuits(program)
