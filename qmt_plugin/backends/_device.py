"""What a backend is. It is classified here, once, and everything else asks the ``Device``."""

import hashlib
import importlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, get_args

import numpy as np

from qmt_plugin.base._checks import one_of, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._extras import is_instance, require
from qmt_plugin.base._provenance import MARK, TWIRLED, Fingerprint
from qmt_plugin.base._types import Flips, Group, IntArray, Qubit, Sdk
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.jobs._cost import Cost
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
    ("qiskit_ibm_runtime", "Session", "_ibm.session_device"),
    ("qiskit_aer", "AerSimulator", "_aer.AerDevice"),
    ("qiskit_braket_provider", "BraketAwsBackend", "_braket.BraketDevice"),
    ("qiskit_ionq.ionq_backend", "IonQBackend", "_ionq.IonQDevice"),
    ("iqm.qiskit_iqm.iqm_backend", "IQMBackendBase", "_iqm.IQMDevice"),
    ("qiskit.providers", "BackendV2", "_qiskit.QiskitDevice"),
    ("qiskit.primitives", "BaseSamplerV2", "_sampler.SamplerDevice"),
    ("qibolab._core.backends", "QibolabBackend", "_qibolab.QibolabDevice"),
    ("qibo.backends.abstract", "Backend", "_qibo.QiboDevice"),
)
_DETECTOR = "_detector.DetectorDevice"
_PORTABLE = {"qiskit": "_qiskit.PortableQiskit", "qibo": "_qibo.PortableQibo"}

# The amplitudes of so many qubits take 16 GiB.
_WIDEST_STATE_VECTOR = 30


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
    def of(backend: object, relaxation_time: float | None = None) -> "Device":
        """Classify any kind of backend."""
        kind = _provider(backend)
        if kind is None and (not callable(backend) or isinstance(backend, type)):
            raise InputError(
                f"backend is {backend!r}, which runs no circuits and is no detector; give an "
                "instance of a Qiskit BackendV2 or SamplerV2, a Qibo backend from "
                "qibo.construct_backend, a SimulatedDetector or a function."
            )
        return _made(kind or _DETECTOR, backend, relaxation_time)

    @property
    @abstractmethod
    def name(self) -> str:
        """The backend's name, and the route to it: a sampler's readout can differ."""

    @property
    def is_simulator(self) -> bool:
        """Whether it draws its shots from a seed."""
        return False

    def relax_for(self, nanoseconds: int) -> None:
        """Set the wait between shots."""
        raise InputError(
            f"relaxation_time is for Qibolab platforms, and {self.name} is none. On IBM's devices, "
            "set execution.rep_delay in a sampler's options."
        )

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

    @abstractmethod
    def cost(self, shots: IntArray) -> Cost:
        """Return what it takes to give each probe its shots."""


class CircuitDevice(Device):
    """A device that runs circuits."""

    # Whether a basis change can be played in more than one ``PulseStyle``.
    has_pulse_styles: ClassVar[bool] = False

    @staticmethod
    def of(backend: object, relaxation_time: float | None = None) -> "CircuitDevice":
        """Classify a backend, and refuse one that runs no circuits."""
        kind = _provider(backend)
        if kind is None:
            raise InputError(
                f"backend is {backend!r}, which runs no circuits; give an instance of a Qiskit "
                "BackendV2 or SamplerV2, or a Qibo backend from qibo.construct_backend."
            )
        return _made(kind, backend, relaxation_time)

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
    def runner(self, table: "CircuitTable") -> Runner[Any]:
        """Compile a table, and refuse whatever the device cannot run."""

    @abstractmethod
    def circuits(self, table: "CircuitTable") -> list[Any]:
        """Return every row as a new circuit, as it would be run."""

    @property
    def is_remote(self) -> bool:
        """Whether it may queue or drift, as anything but an SDK's own simulator may."""
        return not self.is_simulator

    @property
    def is_exact(self) -> bool:
        """Whether it is an SDK's own simulator, and has no errors but those of a circuit."""
        return False

    @property
    def may_drift(self) -> bool:
        """Whether its readout can change while its fingerprints stay."""
        return self.is_remote

    @property
    def hardware(self) -> str:
        """What does the measuring, by whichever route it is reached."""
        return self.name

    @property
    def returns_points(self) -> bool:
        """Whether it can return IQ points in place of bits."""
        return False

    @property
    def twirls_readout(self) -> bool:
        """Whether it flips qubits at random before it reads them."""
        return False

    def runs_cliffords_alone(self, width: int) -> bool:
        """Tell whether it is a simulator that could run no other gates on so many qubits."""
        backend = getattr(self.backend, "_backend", self.backend)
        method = getattr(getattr(backend, "options", None), "method", None)
        return method == "stabilizer" or (method == "automatic" and width > _WIDEST_STATE_VECTOR)

    @property
    def fault_in_two_readings(self) -> str:
        """Why its readings in mid-circuit cannot be trusted, if they cannot, as a sentence."""
        return ""

    def readout_error(self, qubit: Qubit, instruction: str) -> float | None:
        """Return the mean error that it states for a reading, if it does."""
        target, places = self.capabilities.target, self.capabilities.qubits
        if target is None or instruction not in target or qubit not in places:
            return None
        return getattr(target[instruction].get((places.index(qubit),)), "error", None)

    def simulated_noise(self, qubits: Group) -> list[Any]:
        """Return the numbers in a simulator's noise on some qubits."""
        return []

    def readout_settings(self, qubits: Group) -> list[Any]:
        """Return all that shapes the readout and the reset of some qubits."""
        return self.simulated_noise(qubits)

    def first_revision_ties(self, qubits: Group) -> list[tuple[str, list[Any]]]:
        """Return each name and facts by which the first release knew this measurement.

        Those of this very route come first.
        """
        return [(self.name, self.simulated_noise(qubits))]

    def fingerprint(self, qubits: Group, flips: Sequence[float] = ()) -> Fingerprint:
        """Digest the measurement of qubits, with the flips that a Qibo circuit gives them."""
        flip_facts = list(flips) if any(flips) else []
        digest = _digest([self.hardware, *flip_facts, *self.readout_settings(qubits)])
        ties = self.first_revision_ties(qubits)
        earlier = frozenset((name, _digest([*flip_facts, *facts])) for name, facts in ties)
        return Fingerprint(MARK + digest + TWIRLED * self.twirls_readout, earlier)

    def fingerprints(self, qubits: Group, flips: Flips) -> dict[Qubit, Fingerprint]:
        """Return the fingerprint of each qubit on its own."""
        return {qubit: self.fingerprint((qubit,), flips.get(qubit, ())) for qubit in qubits}

    def facts(self, qubits: Group) -> dict[str, Any]:
        noise = _digest(self.first_revision_ties(qubits)[0][1])
        settings = _digest(self.readout_settings(qubits))
        facts = {"backend": self.name, "noise": noise, "settings of the readout": settings}
        return facts | ({"device": self.hardware} if self.has_one_queue else {})

    @property
    def has_one_queue(self) -> bool:
        """Whether every route to it makes the same jobs, so that any can resume a run."""
        return False


class PortableDevice(CircuitDevice):
    """No backend in particular, for circuits that a user runs."""

    @property
    def name(self) -> str:
        """What a calibration from such circuits calls its backend."""
        return "an unnamed backend"

    def runner(self, table: "CircuitTable") -> Runner[Any]:
        """Refuse, since there is nothing to run on."""
        raise InputError("There is no backend to run on; give one.")


def _provider(backend: object) -> str | None:
    return next((kind for *where, kind in _PROVIDERS if is_instance(backend, *where)), None)


def _made(kind: str, backend: object, relaxation_time: float | None = None) -> Any:
    module, name = kind.split(".")
    device = getattr(importlib.import_module(f"{__package__}.{module}"), name)(backend)
    if relaxation_time is not None:
        device.relax_for(whole_number(relaxation_time, "relaxation_time, in ns,", minimum=0))
    return device


def _digest(facts: list[Any]) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16] if facts else ""
