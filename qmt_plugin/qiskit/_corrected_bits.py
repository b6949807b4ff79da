"""A sampler's results that know they are corrected, through whatever is taken from them."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from qiskit.primitives import BitArray, SamplerPubResult

from qmt_plugin.readout._reweighting import Corrected


def corrected(found: Any) -> Any:
    """Return a bit array or counts as ones that a readout model will refuse."""
    if isinstance(found, BitArray):
        return CorrectedBits(found.array, found.num_bits)
    return CorrectedCounts(found) if isinstance(found, dict) else found


def _passing_on(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def marked(*arguments: Any, **options: Any) -> Any:
        return corrected(method(*arguments, **options))

    return marked


class CorrectedCounts(Corrected, dict[Any, int]):
    """The counts of corrected shots."""


class CorrectedBits(Corrected, BitArray):  # type: ignore[misc]
    """Corrected shots."""

    __getitem__ = _passing_on(BitArray.__getitem__)
    get_counts = _passing_on(BitArray.get_counts)
    get_int_counts = _passing_on(BitArray.get_int_counts)
    postselect = _passing_on(BitArray.postselect)
    reshape = _passing_on(BitArray.reshape)
    slice_bits = _passing_on(BitArray.slice_bits)
    slice_shots = _passing_on(BitArray.slice_shots)
    transpose = _passing_on(BitArray.transpose)


class CorrectedResult(SamplerPubResult):  # type: ignore[misc]
    """A PUB's corrected registers."""

    join_data = _passing_on(SamplerPubResult.join_data)
