"""The five classes of one-qubit measurements (Fischer et al., Appendix A), without constraints.

Each maps real parameters to the Pauli coordinates ``e[k, P]`` of its effects. The maps are
analytic, with no ``abs`` or conjugate, so a complex step gives their derivatives exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._types import RealArray
from qmt_plugin.operators._pauli import PAULI_MATRICES
from qmt_plugin.operators._povm import POVM
from qmt_plugin.shadows._measurement import RandomizedMeasurement

_STEP = 1e-30
_AXES = np.eye(3)
_CROSS = np.cross(_AXES[:, None], _AXES).reshape(3, 9)
_SIGNS = np.array([[1, 1, 1, 1], [1, -1, -1, -1]])


@dataclass(frozen=True, eq=False)
class Parametrisation:
    """A class of measurements.

    Attributes:
        standard: The parameters of its most even member.
        coordinates: Maps parameters ``(..., count)`` to ``e`` of shape ``(..., outcomes, 4)``.
    """

    standard: RealArray
    coordinates: Callable[[NDArray[Any]], NDArray[Any]]

    def derivatives(self, parameters: RealArray) -> RealArray:
        """Return ``∂e / ∂parameter``, of shape ``(..., count, outcomes, 4)``."""
        steps = 1j * _STEP * np.eye(len(self.standard))
        return self.coordinates(parameters[..., None, :] + steps).imag / _STEP

    def measurement(self, parameters: RealArray) -> RandomizedMeasurement:
        """Return the member with these parameters."""
        effects = self.coordinates(parameters)
        if len(effects) == 4:
            return RandomizedMeasurement.dilation(POVM(np.tensordot(effects, PAULI_MATRICES, 1)))
        halves, vectors = effects[::2, :1], effects[::2, 1:]
        return RandomizedMeasurement.projective(vectors / halves, 2 * halves[:, 0])


def _lengths(vectors: NDArray[Any]) -> NDArray[Any]:
    return np.sqrt((vectors**2).sum(axis=-1, keepdims=True))


def _mixture(amplitudes: NDArray[Any], axes: NDArray[Any]) -> NDArray[Any]:
    """Measure along three unit ``axes``, with probabilities that go as ``amplitudes²``."""
    rows = np.ones((*amplitudes.shape, 4), dtype=amplitudes.dtype)
    rows[..., 1:] = axes
    rows *= (amplitudes**2 / (2 * (amplitudes**2).sum(axis=-1, keepdims=True)))[..., None]
    return (rows[..., None, :] * _SIGNS).reshape(*amplitudes.shape[:-1], 6, 4)


def _pauli(parameters: NDArray[Any]) -> NDArray[Any]:
    return _mixture(np.ones((*parameters.shape[:-1], 3)), _AXES)


def _biased(parameters: NDArray[Any]) -> NDArray[Any]:
    return _mixture(parameters, _AXES)


def _mub(parameters: NDArray[Any]) -> NDArray[Any]:
    quaternion = parameters[..., 3:] / _lengths(parameters[..., 3:])
    cross = (quaternion[..., 1:] @ _CROSS).reshape(*parameters.shape[:-1], 3, 3)
    rotation = _AXES + 2 * (quaternion[..., :1, None] * cross + cross @ cross)
    return _mixture(parameters[..., :3], rotation)


def _projective(parameters: NDArray[Any]) -> NDArray[Any]:
    vectors = parameters[..., 3:].reshape(*parameters.shape[:-1], 3, 3)
    return _mixture(parameters[..., :3], vectors / _lengths(vectors))


def _dilation(parameters: NDArray[Any]) -> NDArray[Any]:
    # Effects |v| + v·σ have rank one, and sum to a multiple of the identity if the v sum to zero.
    three = parameters.reshape(*parameters.shape[:-1], 3, 3)
    vectors = np.concatenate([three, -three.sum(axis=-2, keepdims=True)], axis=-2)
    lengths = _lengths(vectors)
    return np.concatenate([lengths, vectors], axis=-1) / lengths.sum(axis=-2, keepdims=True)


MeasurementFamily: TypeAlias = Literal["pauli", "biased", "mub", "projective", "dilation"]
FAMILIES: dict[MeasurementFamily, Parametrisation] = {
    "pauli": Parametrisation(np.empty(0), _pauli),
    "biased": Parametrisation(np.ones(3), _biased),
    "mub": Parametrisation(np.array([1.0, 1, 1, 1, 0, 0, 0]), _mub),
    "projective": Parametrisation(np.concatenate([np.ones(3), _AXES.ravel()]), _projective),
    "dilation": Parametrisation((2 * _AXES - 1).ravel() / np.sqrt(3), _dilation),
}
