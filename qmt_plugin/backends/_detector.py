"""A backend that samples a known POVM."""

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin._checks import generator, instance_of, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._types import IntArray, Seed
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM, dense
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._data import MAX_COUNT


class SimulatedDetector:
    """A detector with a known POVM, in any dimension, that receives perfect probes.

    Args:
        povm: What the detector measures.

    Example:
        >>> detector = SimulatedDetector(POVM([[[1, 0], [0, 0]], [[0, 0], [0, 1]]]))
        >>> detector(ProbeSet([[1, 0], [0, 1]]), 100).tolist()
        [[100, 0], [0, 100]]
    """

    def __init__(self, povm: POVM | ProductPOVM) -> None:
        self._povm = dense(povm)

    @property
    def povm(self) -> POVM:
        """What the detector measures."""
        return self._povm

    def __call__(self, probes: ProbeSet, shots: ArrayLike, *, seed: Seed = None) -> IntArray:
        """Return counts of shape ``(probes, outcomes)``, for one shot number or one per probe."""
        probabilities = instance_of(probes, "probes", ProbeSet).probabilities(self._povm)
        return generator(seed).multinomial(shots_per_probe(shots, len(probes)), probabilities)

    def __repr__(self) -> str:
        return f"SimulatedDetector({self._povm!r})"


def shots_per_probe(shots: ArrayLike, num_probes: int) -> IntArray:
    """Return each probe's shots, from one number for all or from a list in which some may be 0."""
    entries = np.asarray(shots, dtype=object)
    if entries.ndim == 0:
        numbers = [whole_number(entries.item(), "shots", maximum=None)]
    elif entries.shape == (num_probes,):
        numbers = [whole_number(entry, "An entry of shots", minimum=0) for entry in entries]
    else:
        raise InputError(
            f"shots has shape {entries.shape}; give one number, or {num_probes}: one per probe."
        )
    if not 0 < max(numbers) <= MAX_COUNT:
        raise InputError(f"The most shots of a probe is {max(numbers)}; give 1 to {MAX_COUNT:.0e}.")
    return np.full(num_probes, numbers, dtype=np.int64)
