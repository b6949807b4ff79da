"""The shots in what IBM stores for a sampler's job: an executor's result, as plain JSON."""

import base64
import math
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._checks import MAX_ARRAY_BYTES
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import parsing

_FLIPS = "measurement_flips."
_IS_COMPRESSED = {"v1.0": False, "v1.1": False, "v2.0": True}

_Registers: TypeAlias = dict[str, NDArray[np.bool_]]


class StoredPub(NamedTuple):
    """The result of one PUB.

    Attributes:
        registers: Bits of shape ``(*sweep, shots, clbits)``, with clbit 0 first and any twirling
            undone.
        metadata: The circuit's.
        randomizations: How many twirls the shots were taken under, or 0.
    """

    registers: _Registers
    metadata: Mapping[str, Any]
    randomizations: int


def is_executor_result(value: object) -> bool:
    """Tell whether JSON holds the result of a job of IBM's executor."""
    return isinstance(value, Mapping) and {"schema_version", "data"} <= value.keys()


def stored_pubs(result: Mapping[str, Any]) -> list[StoredPub]:
    """Return the result of each PUB. Only a sampler's job says what its axes mean."""
    if (role := result.get("semantic_role")) != "sampler_v2":
        raise InputError(
            f"This result of IBM's executor is not a sampler's: its semantic_role is {role!r}."
        )
    if (version := str(result["schema_version"])) not in _IS_COMPRESSED:
        raise InputError(
            f"This result of IBM's executor has the schema {version!r}, and only "
            f"{', '.join(_IS_COMPRESSED)} are known. Analyse what the job's result() returns."
        )
    with parsing("a result of IBM's executor"):
        facts = result["passthrough_data"]["post_processor"]
        if (kind := facts["meas_type"]) != "classified":
            raise InputError(f"This result's meas_type is {kind!r}; bits need 'classified'.")
        metadata = facts.get("circuits_metadata") or [None] * len(result["data"])
        arrays = (
            {name: _bits(array, version) for name, array in item["results"].items()}
            for item in result["data"]
        )
        return [
            _pub(registers, dict(said or {}), is_twirled=facts["twirling"])
            for registers, said in zip(arrays, metadata, strict=True)
        ]


def _pub(arrays: _Registers, metadata: Mapping[str, Any], *, is_twirled: bool) -> StoredPub:
    registers = {name: bits for name, bits in arrays.items() if not name.startswith(_FLIPS)}
    if len(shapes := {bits.shape[:-1] for bits in registers.values()}) != 1:
        raise ValueError("the registers of a circuit do not hold the same shots")
    for name, bits in registers.items():
        bits ^= arrays.get(_FLIPS + name, False)
    if unmatched := arrays.keys() - registers.keys() - {_FLIPS + name for name in registers}:
        raise ValueError(f"{min(unmatched)} belongs to no register")
    if not is_twirled:
        return StoredPub(registers, metadata, 0)
    twirls, *sweep, each = shapes.pop()
    joined = {
        name: np.moveaxis(bits, 0, -3).reshape(*sweep, twirls * each, -1)
        for name, bits in registers.items()
    }
    return StoredPub(joined, metadata, twirls)


def _bits(tensor: Mapping[str, Any], version: str) -> NDArray[np.bool_]:
    shape, size = tensor["shape"], math.prod(tensor["shape"])
    if tensor["dtype"] != "bool" or len(shape) < 2 or not 0 < size <= MAX_ARRAY_BYTES:
        raise ValueError(f"an array of {tensor['dtype']} with shape {shape} holds no shots")
    packed, length = base64.b64decode(tensor["data"], validate=True), -(-size // 8)
    is_whole = True
    if _IS_COMPRESSED[version]:
        stream = zlib.decompressobj()
        packed, is_whole = stream.decompress(packed, length + 1), stream.eof
    if len(packed) != length or not is_whole:
        raise ValueError(f"the bits of an array do not fit its shape {shape}")
    bits = np.unpackbits(np.frombuffer(packed, np.uint8), count=size, bitorder="little")
    return bits.view(np.bool_).reshape(shape)
