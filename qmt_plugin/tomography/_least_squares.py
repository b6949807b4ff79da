"""Unconstrained least-squares estimates of the effects."""

from dataclasses import dataclass

import numpy as np

from qmt_plugin._checks import frozen
from qmt_plugin._errors import InputError
from qmt_plugin._types import ComplexArray
from qmt_plugin.tomography._data import TomographyData


@dataclass(frozen=True)
class LinearFit:
    """``Ê_j = Σ_i f_ij D_i``, with the data of the probes that it used."""

    effects: ComplexArray
    data: TomographyData


def fixed_shot_fit(data: TomographyData) -> LinearFit:
    """Fit each probe's own frequencies, leaving out the probes that have no shots."""
    try:
        observed = data._observed()
        duals = observed.probes._duals
    except InputError as error:
        if data.shots.all():
            raise
        raise InputError(
            f"{np.sum(data.shots == 0)} of the {len(data.shots)} probes have no shots, "
            f"{data.probes.labels[data.shots.argmin()]!r} for one. {error}"
        ) from None
    return LinearFit(frozen(duals.combine(observed._frequencies())), observed)


def random_draw_effects(data: TomographyData) -> ComplexArray:
    """Return the estimate for randomly drawn probes, which divides by the expected shots.

    Unlike the fixed-shot fit, its effects sum to the identity only on average.
    """
    return frozen(data.probes._duals.combine(data.counts / data.shots.mean()))
