"""What a backend is. It is classified here, once, and everything else asks the ``Device``."""

import hashlib
import importlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, get_args

import numpy as np

from qmt_plugin._checks import one_of
from qmt_plugin._errors import InputError
from qmt_plugin._extras import is_instance, require
from qmt_plugin._types import Flips, Group, IntArray, Qubit, Sdk
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.jobs._runner import Runner
from qmt_plugin.operators._povm import POVM
from qmt_plugin.probes._probe_set import ProbeSet

if TYPE_CHECKING:
    from qmt_plugin.circuits._table import CircuitTable

# An SDK's class, and the device for its instances. The first match counts. Devices are named and
# not imported, so that an SDK loads only once somebody uses it.
_PROVIDERS = (
    ("qiskit_ibm_runtime", "IBMBackend", "_ibm.IBMDevice"),
    ("qiskit_ibm_runtime.fake_provider.fake_backend", "FakeBackendV2", "_ibm.SimulatedIBMDevice"),
    ("qiskit_aer", "AerSimulator", "_aer.AerDevice"),
    ("qiskit.providers", "BackendV2", "_qiskit.QiskitDevice"),
    ("qiskit.primitives", "BaseSamplerV2", "_sampler.SamplerDevice"),
    ("qibolab._core.backends", "QibolabBackend", "_qibolab.QibolabDevice"),
    ("qibo.backends.abstract", "Backend", "_qibo.QiboDevice"),
)
_DETECTOR = "_detector.DetectorDevice"
_PORTABLE = {"qiskit": "_qiskit.PortableQiskit", "qibo": "_qibo.PortableQibo"}


class Device(ABC):
    """A backend, a sampler or a detector that takes states.

    Attributes:
        backend: What the user gave.
    """

    # The SDK whose circuits it runs.
    sdk: ClassVar[Sdk | None] = None

    def __init__(self, backend: Any) -> None:
        self.backend = backend

    @staticmethod
    def of(backend: object) -> "Device":
        """Classify any kind of backend."""
        kind = _provider(backend)
        if kind is None and (not callable(backend) or isinstance(backend, type)):
            raise InputError(
                f"backend is {backend!r}, which runs no circuits and is no detector; give an "
                "instance of a Qiskit BackendV2 or SamplerV2, a Qibo backend from "
                "qibo.construct_backend, a SimulatedDetector or a function."
            )
        return _made(kind or _DETECTOR, backend)

    @property
    @abstractmethod
    def name(self) -> str:
        """The backend's name, and the route to it: a sampler's readout can differ."""

    @property
    def detector_povm(self) -> POVM | None:
        """What it measures, if it is a simulated detector."""
        return None

    def facts(self, qubits: Group) -> dict[str, Any]:
        """Return what tells it from other devices in a checkpoint, as far as that can be known."""
        return {"backend": self.name}


class StateDevice(Device):
    """A device that is handed the probes themselves."""

    @abstractmethod
    def counts(self, probes: ProbeSet, shots: IntArray, rng: np.random.Generator) -> IntArray:
        """Return counts of shape ``(probes, outcomes)``."""


class CircuitDevice(Device):
    """A device that runs circuits."""

    # Whether a basis change can be played in more than one ``PulseStyle``.
    has_pulse_styles: ClassVar[bool] = False

    @staticmethod
    def of(backend: object) -> "CircuitDevice":
        """Classify a backend, and refuse one that runs no circuits."""
        kind = _provider(backend)
        if kind is None:
            raise InputError(
                f"backend is {backend!r}, which runs no circuits; give an instance of a Qiskit "
                "BackendV2 or SamplerV2, or a Qibo backend from qibo.construct_backend."
            )
        return _made(kind, backend)

    @staticmethod
    def for_export(sdk: object, backend: object) -> "CircuitDevice":
        """Return the device for circuits that a user runs, which without a backend is any."""
        sdk = one_of(sdk, "sdk", get_args(Sdk))
        if backend is None:
            require(sdk, "qibo")
            return _made(_PORTABLE[sdk], None)
        if _provider(backend) is None or (device := CircuitDevice.of(backend)).sdk != sdk:
            raise InputError(
                f"A {type(backend).__name__} does not run {sdk} circuits; make sdk and backend "
                "agree."
            )
        return device

    @cached_property
    def capabilities(self) -> Capabilities:
        """Its qubits and instructions."""
        return Capabilities()

    @abstractmethod
    def runner(self, table: "CircuitTable") -> Runner:
        """Compile a table, and refuse whatever the device cannot run."""

    def circuits(self, table: "CircuitTable") -> list[Any]:
        """Return every row as a new circuit, as it would be run."""
        return self.runner(table).circuits(np.arange(len(table)))

    def readout_settings(self, qubits: Group) -> list[Any]:
        """Return what shapes the readout of some qubits, and that the name does not tell."""
        return []

    def fingerprint(self, qubits: Group, flips: Sequence[float] = ()) -> str:
        """Digest the readout settings of qubits, with the flips that a Qibo circuit gives them."""
        facts = [*(flips if any(flips) else ()), *self.readout_settings(qubits)]
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:16] if facts else ""

    def fingerprints(self, qubits: Group, flips: Flips) -> dict[Qubit, str]:
        """Return the fingerprint of each qubit on its own."""
        return {qubit: self.fingerprint((qubit,), flips.get(qubit, ())) for qubit in qubits}

    def facts(self, qubits: Group) -> dict[str, Any]:
        """Return what tells it from other devices in a checkpoint, as far as that can be known."""
        return {"backend": self.name, "noise": self.fingerprint(qubits)}


def _provider(backend: object) -> str | None:
    return next((kind for *where, kind in _PROVIDERS if is_instance(backend, *where)), None)


def _made(kind: str, backend: object) -> Any:
    module, name = kind.split(".")
    return getattr(importlib.import_module(f"{__package__}.{module}"), name)(backend)
