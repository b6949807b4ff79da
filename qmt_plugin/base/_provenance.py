"""Where a result came from."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

from qmt_plugin.base._types import Qubit

__version__ = "0.3.0"


def provenance() -> dict[str, str]:
    """Return this library's version, and the time."""
    return {"library": __version__, "time": datetime.now(UTC).isoformat(timespec="seconds")}


# A fingerprint that begins so covers the device itself, and needs no name beside it.
MARK = "2:"
# Ends the fingerprint of a device that twirls the readout itself.
TWIRLED = "+twirled"


@dataclass(frozen=True)
class Fingerprint:
    """What a calibration of some qubits must match.

    Attributes:
        text: What a calibration that is taken now stores.
        earlier: Each backend name and digest that the first release stored for this measurement.
    """

    text: str
    earlier: frozenset[tuple[str, str]] = frozenset()

    def fits(self, name: str, then: tuple[str | None, str]) -> bool:
        """Tell whether a calibration's backend name and fingerprint fit the backend ``name``."""
        same_text = then[1] == self.text and (self.text.startswith(MARK) or then[0] == name)
        return same_text or then in self.earlier


def other_device(
    then: tuple[str | None, Mapping[Qubit, str]], now: tuple[str, Mapping[Qubit, Fingerprint]]
) -> str | None:
    """Say why a calibration does not hold now, from each device's name and qubits' fingerprints."""
    (old_name, old), (name, fingerprints) = then, now
    for qubit, fingerprint in fingerprints.items():
        if qubit not in old:
            return f"the state ends on physical qubit {qubit!r}, but it covers {list(old)}"
        if not fingerprint.fits(name, (old_name, old[qubit])):
            route = (
                "" if old_name == name else f"it was taken on {old_name}, and this is {name}, so "
            )
            return (
                f"{route}it measured physical qubit {qubit!r} under other simulated noise, pulses, "
                "or settings of the readout or the reset"
            )
    return None
