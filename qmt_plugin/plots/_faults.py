"""Each qubit's flips, preparation, tilt and crosstalk."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from qmt_plugin.base._types import ComplexArray, Qubit, RealArray
from qmt_plugin.operators._readout import flip_probabilities, marginal_effects, tilt_vector
from qmt_plugin.plots._panel import Panel
from qmt_plugin.plots._qubits import Chart, qubits_panel, with_errors
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._record import Record
from qmt_plugin.tomography._bootstrap import Bootstrap
from qmt_plugin.tomography._result import TomographyResult
from qmt_plugin.uncertainty._interval import Interval

_TITLE = "Each qubit, with one standard error"
_RISK = 0.05
_CROSSTALK = "crosstalk\n(RMS change of flips)"


def model_faults(model: ReadoutModel) -> Panel:
    """Those of a model. A dead qubit has flips alone."""
    qubits, flips, tilts = model.physical_qubits, model.flips, model.tilts
    detectors = [model._detectors[qubit] for qubit in qubits]
    alive = np.where([detector.dead for detector in detectors], np.nan, 1)
    up, down = (with_errors([flips[qubit][level] for qubit in qubits]) for level in (0, 1))
    charts = [Chart("flips", {"P(1|0)": up, "P(0|1)": down}, True)]
    charts += preparation_charts(model.preparation, qubits)[:1]
    if model._knows_tilts:
        angles, errors = with_errors([tilts[qubit] for qubit in qubits]) * alive
        tilted = [k for k, detector in enumerate(detectors) if detector.correction is not None]
        charts.append(_tilts(angles, errors, tilted))
    if model._record is not None and len(qubits) > 1:
        sizes, floor = _scatter_of_flips(model._record) * alive
        linked = {qubit for pair in model.crosstalk for qubit in pair}
        marked = "in a significant pair", [k for k, qubit in enumerate(qubits) if qubit in linked]
        if np.isfinite(sizes).any():
            charts.append(Chart(_CROSSTALK, {"": (sizes, None)}, False, floor, marked))
    return qubits_panel(_TITLE, qubits, charts)


def tomography_faults(result: TomographyResult, bootstrap: Bootstrap) -> Panel:
    """Those of a readout's joint POVM. The bootstrap's intervals span one standard error."""
    places = range(result.povm.dim.bit_length() - 1)
    qubits = result.physical_qubits or tuple(places)

    def marginals(effects: ComplexArray) -> ComplexArray:
        return np.stack([marginal_effects(effects, place) for place in places], axis=-4)

    flips, errors = _spread(bootstrap.linear(lambda e: flip_probabilities(marginals(e))))
    series = {n: (flips[:, k].clip(0), errors[:, k]) for k, n in enumerate(("P(1|0)", "P(0|1)"))}
    charts = [Chart("flips", series, True), *preparation_charts(result.preparation, qubits)[:1]]
    angles = np.linalg.norm(tilt_vector(marginals(result._unbiased)), axis=-1)
    _, across = _spread(bootstrap.linear(lambda e: 2 * marginals(e)[..., 0, 0, 1].real))
    charts.append(_tilts(angles, across / np.abs(1 - flips.sum(axis=1)).clip(1e-3), ()))
    if len(places) > 1:
        shifts, noise = _spread(bootstrap.linear(_shifts_of_flips))
        freedom = result.povm.dim - 2
        floor = np.sqrt(np.mean(noise**2, axis=1) * chdtri(freedom, _RISK) / freedom)
        sizes = np.sqrt(np.mean(shifts**2, axis=1))
        charts.append(Chart(_CROSSTALK, {"": (sizes, None)}, floor=floor))
    return qubits_panel(_TITLE, qubits, charts)


def preparation_charts(preparation: Preparation | None, qubits: Sequence[Qubit]) -> list[Chart]:
    """The excitation with its gauge and the leakage, and then the over-rotation if it is known."""
    if preparation is None:
        return []
    excited, leaked, turned = (
        with_errors([figures[qubit] for qubit in qubits])
        for figures in (preparation.populations, preparation.leakage, preparation.over_rotations)
    )
    gauges = [preparation.gauges[qubit] for qubit in qubits]
    series = {"starts in 1 (with the gauge)": (excited[0], excited[1] + gauges)}
    series |= {"leaked": leaked} if np.isfinite(leaked[0]).any() else {}
    pulses = [Chart("over-rotation", {"": turned})] if np.isfinite(turned[0]).any() else []
    return [Chart("preparation", series, True), *pulses]


def _tilts(angles: RealArray, errors: RealArray, tilted: Sequence[int]) -> Chart:
    # A tilt is the length of a vector of two components.
    floor = errors * np.sqrt(chdtri(2, _RISK))
    # An inverted qubit shows in its flips, and here would dwarf every real tilt.
    angles = np.minimum(angles, np.pi - angles)
    return Chart("tilt (rad)", {"": (angles, errors)}, False, floor, ("tilted", tilted))


def _spread(interval: Interval) -> tuple[RealArray, RealArray]:
    return interval.value, (interval.high - interval.low) / 2


def _shifts_of_flips(effects: ComplexArray) -> RealArray:
    """Return how far each basis state moves each qubit's chance to read 1 from its mean."""
    dim = effects.shape[-1]
    bits = np.arange(dim) >> np.arange(dim.bit_length() - 1)[:, None] & 1
    ones = np.einsum("qj,...jkk->...qk", bits, effects).real
    alike = (bits[:, :, None] == bits[:, None, :]) / (dim / 2)
    return ones - np.einsum("...qk,qkl->...ql", ones, alike)


def _scatter_of_flips(record: Record) -> RealArray:
    """Return the RMS by which each qubit's flips differ between circuits, and its noise floor."""
    shots, probes = record.shots[:, None], record.probes
    squares, noise, circuits, freedom = np.zeros((4, len(record.qubits)))
    for pole in (0, 1):
        is_pole = probes == pole
        chance = (is_pole * record.ones).sum(axis=0) / (is_pole * shots).sum(axis=0).clip(1)
        squares += (is_pole * (record.ones / shots - chance) ** 2).sum(axis=0)
        noise += (is_pole * (chance * (1 - chance) + 0.5 / shots) / shots).sum(axis=0)
        circuits, freedom = (
            circuits + is_pole.sum(axis=0),
            freedom + (is_pole.sum(axis=0) - 1).clip(0),
        )
    limit = noise / circuits * chdtri(freedom.clip(1), _RISK)
    return np.where(freedom > 0, np.sqrt(np.array([squares, limit]) / circuits), np.nan)
