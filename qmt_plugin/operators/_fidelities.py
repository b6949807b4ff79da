"""Fidelities between measurements."""

from typing import Literal, TypeAlias, get_args

import numpy as np

from qmt_plugin.base._checks import one_of
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._distances import paired_effects, require_same_shape
from qmt_plugin.operators._frame import Frame
from qmt_plugin.operators._linalg import from_spectrum, traces
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM, dense

_ROUNDING = 1e-14

FidelityKind: TypeAlias = Literal["full", "normalized"]


def effect_fidelities(
    first: POVM | ProductPOVM, second: POVM | ProductPOVM, kind: FidelityKind = "full"
) -> RealArray:
    r"""Return the fidelity of each pair of effects.

    Args:
        first: A measurement.
        second: One with the same outcomes.
        kind: ``"normalized"`` is the state fidelity of the two effects, each divided by its trace
            (Eq. 24 of Xiao et al.), and is blind to their size. ``"full"`` subtracts
            $(\operatorname{tr} E - \operatorname{tr} F)^2 / d^2$ from it (Eq. 25), so that only
            equal effects give 1. The first term is 1 for two zero effects, and 0 if just one is.

    Example:
        >>> noisy = qmt.POVM([[[0.98, 0], [0, 0.05]], [[0.02, 0], [0, 0.95]]])
        >>> qmt.effect_fidelities(noisy, qmt.povms.computational(1)).round(3)
        array([0.951, 0.979])
    """
    one_of(kind, "kind", get_args(FidelityKind))
    left, right = paired_effects(dense(first, "first"), dense(second, "second"))
    overlaps = np.linalg.svd(_roots(left) @ _roots(right), compute_uv=False).sum(axis=1) ** 2
    sizes = np.array([traces(left), traces(right)])
    dead = sizes < _ROUNDING
    scaled = overlaps / np.maximum(sizes, _ROUNDING).prod(axis=0)
    fidelities = np.where(dead.any(axis=0), dead.all(axis=0), np.minimum(scaled, 1))
    return fidelities - (kind == "full") * (sizes[0] - sizes[1]) ** 2 / left.shape[1] ** 2


def fidelity(first: POVM | ProductPOVM, second: POVM | ProductPOVM) -> float:
    r"""Return the fidelity of the Choi states of two measurements.

    Each stands for the channel $\rho \mapsto \sum_j \sqrt{E_j} \, \rho \, \sqrt{E_j}$, as in
    Appendix D of the compressive tomography paper. That ignores the order of the outcomes, so the
    fidelity is 1 for a detector that swaps them. Their numbers may differ.

    Example:
        >>> round(qmt.fidelity(qmt.povms.pauli_basis("Z"), qmt.povms.pauli_basis("X")), 6)
        0.25
    """
    left, right = dense(first, "first").effects, dense(second, "second").effects
    if left.shape[1] != right.shape[1]:
        require_same_shape(left, right)
    gram = Frame([_roots(left)]).overlaps(_roots(right))
    return min(1.0, float(np.linalg.norm(gram, "nuc") / left.shape[1]) ** 2)


def _roots(effects: ComplexArray) -> ComplexArray:
    values, vectors = np.linalg.eigh(effects)
    # The root of a rounding error would be 1e-8.
    return from_spectrum(np.sqrt(np.where(values > _ROUNDING * values[:, -1:], values, 0)), vectors)
