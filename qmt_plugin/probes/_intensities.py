"""Coherent light of known intensity and unknown phase."""

from functools import cached_property

import numpy as np

from qmt_plugin.base._checks import frozen
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import RealArray
from qmt_plugin.operators._frame import Frame
from qmt_plugin.probes._coherent import poisson_weights
from qmt_plugin.probes._probe_set import ProbeSet


class Intensities(ProbeSet):
    """Poisson mixtures of photon numbers, whose matrices are built only if they are asked for."""

    def __init__(self, mean_photon_numbers: RealArray) -> None:
        self.mean_photon_numbers = frozen(mean_photon_numbers)
        self._given_kets, self._factors = None, ()
        self._labels = tuple(map(str, range(len(self))))

    @property
    def dim(self) -> int:
        """Enough photon numbers for the brightest probe."""
        brightest = self.mean_photon_numbers.max()
        return int(brightest + 6 * np.sqrt(brightest) + 8)

    @cached_property
    def _frame(self) -> Frame:  # type: ignore[override]
        self._require_room(self.dim**2)
        weights = poisson_weights(self.mean_photon_numbers, self.dim)
        weights /= weights.sum(axis=1, keepdims=True)
        return Frame([frozen((weights[:, :, None] * np.eye(self.dim)).astype(np.complex128))])

    @property
    def _duals(self) -> Frame:
        raise InputError(
            "Coherent probes without a phase do not determine the POVM, but only its diagonal in "
            "photon number. Use qmt.reconstruct_photon_counter(data)."
        )

    def __len__(self) -> int:
        return len(self.mean_photon_numbers)
