"""Saved results: one JSON document with a version and a checksum."""

import hashlib
import json
import re
from typing import Any

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import FilePath, parsing, reading, write_atomically
from qmt_plugin.base._files import decode as decode_text
from qmt_plugin.base._provenance import provenance
from qmt_plugin.io.saved._encoding import decode, encode
from qmt_plugin.io.saved._schema import BUILDERS, fields_of

FORMAT = "qmt-plugin"
VERSION = 1


def save(obj: object, path: FilePath) -> None:
    """Write any result, with its raw counts, so that every later release can open it.

    The file is replaced in one step: a crash leaves either the old one or the new one. It keeps
    its permissions.

    Args:
        obj: A result, data, a POVM or probes, or a list or dict of them.
        path: The file, which is JSON whatever its name.

    Example:
        >>> qmt.save({"povm": qmt.povms.sic(2), "fridge": "B"}, "run.json")
        >>> qmt.load("run.json")["povm"].num_outcomes
        4
    """
    write_atomically(path, serialise(obj))


def load(path: FilePath) -> Any:
    """Open what ``save`` wrote. Nothing in the file is ever run.

    Raises:
        InputError: If the file is damaged, or comes from a newer format.

    Example:
        >>> qmt.save(qmt.Estimate(0.982, 0.004), "fidelity.json")
        >>> print(qmt.load("fidelity.json"))
        0.9820 ± 0.0040
    """
    with reading(path) as content:
        return restore(content)


def serialise(obj: object) -> bytes:
    """Return an object as the content of a saved file, on one line."""
    content = encode(obj, fields_of)
    header = {"format": FORMAT, "version": VERSION, **provenance(), "sha256": _checksum(content)}
    return json.dumps({**header, "content": content}, separators=(",", ":")).encode() + b"\n"


def is_saved(content: bytes) -> bool:
    """Tell a saved file, even a damaged one, from other JSON."""
    return re.search(rf'"format"\s*:\s*"{FORMAT}"', decode_text(content)) is not None


def restore(content: bytes) -> Any:
    """Return the object in the content of a saved file."""
    if content.startswith((b"PK", b"\x93NUMPY")) or not is_saved(content):
        raise InputError("This is not a file that qmt.save wrote. For counts, use qmt.read_counts.")
    with parsing("a saved result"):
        document = json.loads(decode_text(content))
        if document["version"] > VERSION:
            raise InputError(
                f"The file has format version {document['version']}, and this release reads up to "
                f"{VERSION}. Upgrade qmt-plugin."
            )
        if document["version"] < 1 or _checksum(document["content"]) != document["sha256"]:
            raise InputError("The file is damaged or was edited: its checksum does not match.")
        return decode(document["content"], BUILDERS)


def _checksum(content: Any) -> str:
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()
