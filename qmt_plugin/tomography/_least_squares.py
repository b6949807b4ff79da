"""Unconstrained least-squares estimates of the effects."""

from dataclasses import dataclass

import numpy as np

from qmt_plugin.base._checks import frozen
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._threads import parallel_map
from qmt_plugin.base._types import ComplexArray
from qmt_plugin.tomography._data import TomographyData

# A few outcomes at a time stay in cache, and need no second table as large as the counts.
_CHUNK_ENTRIES, _FEWEST_COLUMNS = 2**17, 8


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
    counts, shots = observed.counts, observed.shots[:, None].astype(float)
    size = max(_FEWEST_COLUMNS, _CHUNK_ENTRIES // len(counts))
    chunks = [counts[:, first : first + size] for first in range(0, counts.shape[1], size)]
    with parallel_map(len(chunks)) as mapper:
        effects = np.concatenate(list(mapper(lambda chunk: duals.combine(chunk / shots), chunks)))
    return LinearFit(frozen(effects), observed)


def random_draw_effects(data: TomographyData) -> ComplexArray:
    """Return the estimate for randomly drawn probes, which divides by the expected shots.

    Unlike the fixed-shot fit, its effects sum to the identity only on average.
    """
    return frozen(data.probes._duals.combine(data.counts / data.shots.mean()))
