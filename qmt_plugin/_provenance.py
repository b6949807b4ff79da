"""Where a result came from."""

from datetime import UTC, datetime

__version__ = "0.1.0"


def provenance() -> dict[str, str]:
    """Return this library's version, and the time."""
    return {"library": __version__, "time": datetime.now(UTC).isoformat(timespec="seconds")}
