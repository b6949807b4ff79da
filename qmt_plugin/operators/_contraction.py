"""A Kronecker product of matrices applied to vectors, with its derivatives."""

from collections.abc import Sequence

from qmt_plugin.base._types import RealArray


class Contraction:
    """``(... ⊗ B ⊗ A) x`` for factors ``[A, B, ...]``. Leading axes are batches, and broadcast.

    Attributes:
        value: The product, with the first factor's index fastest.
    """

    def __init__(self, factors: Sequence[RealArray], vectors: RealArray) -> None:
        self._stages: list[tuple[RealArray, RealArray]] = []
        # Each product consumes the fastest index and adds its own as the slowest.
        for factor in factors:
            stage = vectors.reshape(*vectors.shape[:-1], -1, factor.shape[-1])
            self._stages.append((factor, stage))
            product = factor @ stage.mT
            vectors = product.reshape(*product.shape[:-2], -1)
        self.value = vectors

    def gradients(self, slope: RealArray) -> list[RealArray]:
        """Return the derivative of ``slope · value`` by each factor."""
        gradients = []
        for factor, stage in reversed(self._stages):
            slope = slope.reshape(*slope.shape[:-1], factor.shape[-2], -1)
            gradients.append(slope @ stage)
            slope = slope.mT @ factor
            slope = slope.reshape(*slope.shape[:-2], -1)
        return gradients[::-1]
