"""The estimators that start from least squares and end on a POVM."""

from typing import Literal, TypeAlias

import numpy as np

from qmt_plugin.base._errors import SolverError
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._frame import Frame
from qmt_plugin.operators._linalg import complete, positive_part
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._losses import Deviance, Loss, Squares

Method: TypeAlias = Literal["pls", "mle", "wls", "two-stage"]
METHODS: dict[Method, str] = {
    "pls": "projected least squares",
    "mle": "maximum likelihood",
    "wls": "weighted least squares",
    "two-stage": "two-stage estimate",
}
# Shot noise costs the truth about ½ in log-likelihood per parameter, so this much is negligible.
_GAP_PER_ENTRY = 1e-4
_LARGEST_GAP = 1.0


def two_stage(raw: ComplexArray) -> ComplexArray:
    """Clip each matrix to its positive part, then rescale the set to sum to the identity."""
    positive = positive_part(raw)
    if np.linalg.eigvalsh(positive.sum(axis=0))[0] < 1e-6:
        raise SolverError(
            'The two-stage estimate does not exist for so few shots. Use method="pls".'
        )
    return complete(positive)


def maximum_likelihood(data: TomographyData, near: ComplexArray) -> tuple[ComplexArray, float]:
    """Return the most likely effects, and how far their log-likelihood can be from its maximum."""
    return minimised(data.probes._frame, Deviance(data.counts), near, data.shots.mean())


def weighted_least_squares(data: TomographyData, near: ComplexArray) -> tuple[ComplexArray, float]:
    """Minimise Pearson's ``χ² / 2``, with the variances that the effects ``near`` predict.

    Variances from the counts themselves would favour low counts, and bias the fit.
    """
    weights = data.shots[:, None] / hedged_probabilities(data, near, pseudo_counts=1)
    loss = Squares(data._frequencies(), weights)
    return minimised(data.probes._frame, loss, near, data.shots.mean())


def hedged_probabilities(
    data: TomographyData, effects: ComplexArray, pseudo_counts: float
) -> RealArray:
    """Return what the effects predict, with a few shots' doubt about every impossible outcome."""
    shots = data.shots[:, None]
    expected = shots * np.maximum(data.probes._frame.overlaps(effects), 0)
    hedged = expected + pseudo_counts / len(effects)
    return hedged / hedged.sum(axis=1, keepdims=True)


def minimised(
    frame: Frame, loss: Loss, near: ComplexArray, shots: float, output_dim: int = 1
) -> tuple[ComplexArray, float]:
    """Return the POVM or instrument of least loss with its gap, for about so many shots a probe."""
    from qmt_plugin.tomography._factored import minimise_factored

    # Starting inside the boundary keeps every observed outcome possible.
    mixing = min(0.1, shots**-0.5)
    start = (1 - mixing) * near + mixing * np.eye(frame.dim) / (len(near) * output_dim)
    tolerance = min(_LARGEST_GAP, _GAP_PER_ENTRY * near.size)
    effects, gap = minimise_factored(frame, loss, start, tolerance, output_dim)
    if not gap <= _LARGEST_GAP:
        raise SolverError(
            f"The fit could not be certified: its loss may be {gap:.2g} above the optimum. "
            'Use method="pls".'
        )
    return effects, gap
