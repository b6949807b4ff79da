"""Where a result came from."""

from collections.abc import Mapping
from datetime import UTC, datetime

from qmt_plugin._types import Qubit

__version__ = "0.1.0"


def provenance() -> dict[str, str]:
    """Return this library's version, and the time."""
    return {"library": __version__, "time": datetime.now(UTC).isoformat(timespec="seconds")}


def other_device(
    then: tuple[str | None, Mapping[Qubit, str]], now: tuple[str, Mapping[Qubit, str]]
) -> str | None:
    """Say why a calibration does not hold now, from each device's name and qubits' fingerprints."""
    (old_name, old), (name, fingerprints) = then, now
    if old_name != name:
        return f"it was taken on {old_name}, and this is {name}"
    for qubit, fingerprint in fingerprints.items():
        if qubit not in old:
            return f"the state ends on physical qubit {qubit!r}, but it covers {list(old)}"
        if old[qubit] != fingerprint:
            return (
                f"it measured physical qubit {qubit!r} under other simulated noise, twirling "
                "options or pulses"
            )
    return None
