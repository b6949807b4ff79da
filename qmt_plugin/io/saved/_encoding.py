"""Plain values and arrays as JSON, exactly."""

import base64
import math
import zlib
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._checks import frozen, require_room
from qmt_plugin.base._errors import InputError

_NUMERIC_KINDS = "biufc"


def encode(value: Any, fields_of: Callable[[Any], tuple[str, Mapping[str, Any]]]) -> Any:
    """Return a value as JSON. ``fields_of`` gives the name and fields of any other object."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "text": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        return {"type": "array", **_packed(value)}
    if isinstance(value, datetime):
        return {"type": "time", "text": value.isoformat()}
    if type(value) is list:
        return [encode(item, fields_of) for item in value]
    if isinstance(value, complex):
        name, fields = "complex", {"real": value.real, "imag": value.imag}
    elif type(value) is tuple:
        name, fields = "tuple", {"items": list(value)}  # type: ignore[dict-item]
    elif type(value) is dict:
        name, fields = "dict", {"items": [list(pair) for pair in value.items()]}  # type: ignore[dict-item]
    else:
        name, fields = fields_of(value)  # type: ignore[assignment]
    return {"type": name, **{key: encode(field, fields_of) for key, field in fields.items()}}


def decode(node: Any, builders: Mapping[str, Callable[..., Any]]) -> Any:
    """Undo ``encode``. ``builders`` make the other objects from their fields."""
    if isinstance(node, list):
        return [decode(item, builders) for item in node]
    if not isinstance(node, dict):
        return node
    fields = {key: decode(field, builders) for key, field in node.items() if key != "type"}
    build = _PLAIN.get(node["type"]) or builders.get(node["type"])
    if build is None:
        raise InputError(f"The file holds a {node['type']}, which needs a newer qmt-plugin.")
    return build(**fields)


def _packed(array: NDArray[Any]) -> dict[str, Any]:
    if array.dtype.kind not in _NUMERIC_KINDS:
        raise InputError(f"An array of {array.dtype} cannot be saved; only numbers can.")
    little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    bits = int(array.max(initial=0)).bit_length() if array.dtype == np.uint8 else 8
    raw = little.tobytes()
    if bits < 8:
        # Shots are a bit or two each, and compressing them as bytes is slow and loose.
        raw = b"".join(np.packbits(little & 1 << bit).tobytes() for bit in range(bits))
    return {
        "dtype": little.dtype.str,
        "shape": list(array.shape),
        "planes": bits if bits < 8 else None,
        "data": base64.b64encode(zlib.compress(raw, 1)).decode(),
    }


def _unpacked(dtype: str, shape: list[int], planes: int | None, data: str) -> NDArray[Any]:
    kind, size = np.dtype(dtype), math.prod(shape)
    if kind.kind not in _NUMERIC_KINDS or min(shape, default=0) < 0:
        raise InputError(f"The file is damaged: it has an array of {dtype} and shape {shape}.")
    require_room((size * kind.itemsize // 16,), "An array in the file", "It may be damaged.")
    length = size * kind.itemsize if planes is None else min(planes, 8) * -(-size // 8)
    raw = zlib.decompressobj().decompress(base64.b64decode(data, validate=True), length + 1)
    if len(raw) != length:
        raise InputError(f"The file is damaged: an array has {len(raw)} of its {length} bytes.")
    if planes is None:
        return frozen(np.frombuffer(raw, kind).astype(kind.newbyteorder("=")).reshape(shape))
    array = np.zeros(size, dtype=np.uint8)
    for bit, plane in enumerate(np.frombuffer(raw, np.uint8).reshape(planes, -(-size // 8))):
        array |= np.unpackbits(plane, count=size) << bit
    return frozen(array.reshape(shape))


_PLAIN: dict[str, Callable[..., Any]] = {
    "array": _unpacked,
    "complex": complex,
    "dict": lambda items: dict(items),
    "float": lambda text: float(text),
    "time": lambda text: datetime.fromisoformat(text),
    "tuple": lambda items: tuple(items),
}
