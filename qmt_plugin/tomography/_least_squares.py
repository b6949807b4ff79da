"""Unconstrained least-squares estimates of the effects."""

from dataclasses import dataclass

from qmt_plugin._checks import frozen
from qmt_plugin._errors import InputError
from qmt_plugin._types import ComplexArray, IntArray
from qmt_plugin.operators._frame import Frame
from qmt_plugin.tomography._data import TomographyData


@dataclass(frozen=True)
class LinearFit:
    """``Ê_j = Σ_i f_ij D_i``, with the duals and shots of the probes that it used."""

    effects: ComplexArray
    duals: Frame
    shots: IntArray


def fixed_shot_fit(data: TomographyData) -> LinearFit:
    """Fit each probe's own frequencies, leaving out the probes that have no shots."""
    probes, counts, shots = data.probes, data.counts, data.shots
    if not shots.all():
        used = shots > 0
        try:
            probes, counts, shots = probes.subset(used), counts[used], shots[used]
            probes.require_complete()
        except InputError as error:
            raise InputError(
                f"{len(used) - used.sum()} of the {len(used)} probes have no shots, "
                f"{data.probes.labels[used.argmin()]!r} for one. {error}"
            ) from None
    duals = probes._duals
    return LinearFit(frozen(duals.combine(counts / shots[:, None])), duals, shots)


def random_draw_effects(data: TomographyData) -> ComplexArray:
    """Return the estimate for randomly drawn probes, which divides by the expected shots.

    Unlike the fixed-shot fit, its effects sum to the identity only on average.
    """
    return frozen(data.probes._duals.combine(data.counts / data.shots.mean()))
