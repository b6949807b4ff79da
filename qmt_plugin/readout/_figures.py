"""The figures that several models share, each with one meaning in all of them."""

from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from qmt_plugin.base._provenance import TWIRLED
from qmt_plugin.base._types import Qubit, RealArray
from qmt_plugin.detectors._cluster import ROUNDING, Cluster, QubitReadout
from qmt_plugin.operators._linalg import tensor
from qmt_plugin.readout._assignment import Assignment, LevelCluster
from qmt_plugin.uncertainty._allowances import unseen


class Figure(NamedTuple):
    """A value, its standard error, and the half-width of its gauge."""

    value: float
    stderr: float
    gauge: float = 0.0


class SharedFigures(NamedTuple):
    """What some models can be compared by.

    Attributes:
        detectors: Each model's, where those mean the same.
        others: For each model, all its further figures by their qubits and names.
        remarks: What had to be converted or left out.
    """

    detectors: list[dict[Qubit, QubitReadout]]
    others: list[dict[tuple[Qubit, str], Figure]]
    remarks: list[str]


def shared_figures(models: Sequence[Any]) -> SharedFigures:
    """Return those of some ``ReadoutModel``. Later IQ points are read by the first one's clouds."""
    detectors, remarks = [dict(model._detectors) for model in models], []
    others = [_other_figures(model) for model in models]
    preparations = [model.preparation for model in models]
    if len({preparation is None for preparation in preparations}) > 1:
        detectors = [_with_preparation(model) for model in models]
        remarks.append(
            "Not all models measured the preparation, so the flips here include its errors."
        )
    elif all(
        preparation and all(x.stderr < np.inf for x in preparation.leakage.values())
        for preparation in preparations
    ):
        detectors = [dict(model._own_detectors) for model in models]
    first: dict[Qubit, LevelCluster] = {}
    for model, by_qubit in zip(models, detectors, strict=True):
        for qubit, cluster in model._point_clusters.items():
            by_qubit[qubit] = cluster.in_clouds_of(first.setdefault(qubit, cluster))
    if len({model._takes_points for model in models}) > 1:
        remarks.append("The flips of IQ points and of bits are not comparable, and are kept apart.")
        for model, by_qubit, figures in zip(models, detectors, others, strict=True):
            for qubit, detector in by_qubit.items():
                figures |= _flips(qubit, detector, " of points" if model._takes_points else "")
        return SharedFigures([{} for _ in models], others, remarks)
    halved = [_symmetrised(model) for model in models]
    differ = {
        qubit
        for qubit in set().union(*halved)
        if any(
            qubit in known and qubit not in half
            for known, half in zip(detectors, halved, strict=True)
        )
    }
    for by_qubit, figures, half in zip(detectors, others, halved, strict=True):
        for qubit in differ & by_qubit.keys():
            detector, signs = by_qubit.pop(qubit), np.array([1, -1, 0, 0, 0, 0]) / 2
            stderr = float(signs @ detector.covariance @ signs) ** 0.5
            figures[qubit, "Mean flip"] = Figure(float(np.mean(detector.flips)), stderr)
            if qubit not in half:
                figures |= _flips(qubit, detector)
    if differ:
        remarks.append("Where a model has only a mean flip, only that is compared.")
    return SharedFigures(detectors, others, remarks)


def _flips(qubit: Qubit, detector: QubitReadout, kind: str = "") -> dict[tuple[Qubit, str], Figure]:
    return {
        (qubit, name + kind): Figure(detector.flips[place], detector.variances[place] ** 0.5)
        for place, name in enumerate(("P(1|0)", "P(0|1)"))
    }


def _third_level(cluster: LevelCluster) -> dict[tuple[Qubit, str], Figure]:
    """Return the chances that join the level 2 with the others, if that was prepared."""
    matrix, shots, figures = cluster.assignment.matrix, cluster.assignment.shots, {}
    if matrix.shape[1] > 2:
        for read, level in (2, 0), (2, 1), (0, 2), (1, 2):
            chance = float(matrix[matrix.argmax(axis=1) == read, level].sum())
            variance = chance * (1 - chance) / shots[level] + unseen(1 / shots[level])
            figures[cluster.qubits[0], f"P({read}|{level})"] = Figure(chance, variance**0.5)
    return figures


def _with_preparation(model: Any) -> dict[Qubit, QubitReadout]:
    """Return each qubit's detector as a model would have it that takes its probes to be perfect."""
    if model.preparation is None:
        return dict(model._detectors)
    qubits = model.physical_qubits
    pairs = zip(qubits, model._probe_counts(qubits)[:, :2], strict=True)
    return {q: Assignment.counted((q,), counts).cluster().detector(0) for q, counts in pairs}


def _symmetrised(model: Any) -> set[Qubit]:
    """Return the qubits whose two flips are one number, from a twirl or a published mean."""
    is_published = model._origin is not None
    return {
        qubit
        for qubit, detector in model._detectors.items()
        if TWIRLED in model._fingerprints.get(qubit, "")
        or (
            is_published
            and not detector.variances.any()
            and np.ptp(detector.flips) < ROUNDING < detector.flips[0]
        )
    }


def _other_figures(model: Any) -> dict[tuple[Qubit, str], Figure]:
    figures: dict[tuple[Qubit, str], Figure] = {}

    def add(name: str, estimates: Mapping[Qubit, Any], gauges: Mapping[Qubit, float] = {}) -> None:
        for qubit, estimate in estimates.items():
            if estimate is not None and estimate.stderr < np.inf and qubit in model._detectors:
                figures[qubit, name] = Figure(
                    estimate.value, estimate.stderr, gauges.get(qubit, 0.0)
                )

    if (found := model.preparation) is not None:
        is_given = {q for q, fit in found._qubits.items() if fit.counts.population is not None}
        add(
            "Starts in 1",
            {q: p for q, p in found.populations.items() if q not in is_given},
            found.gauges,
        )
        add("Over-rotation", found.over_rotations)
        # Two readings see only the leakage that reads 1.
        seen = {
            q: leak for q, leak in found.leakage.items() if found._qubits[q].other_leakage is None
        }
        add("Leakage that reads 1", seen)
        add("Leakage", {q: leak for q, leak in found.leakage.items() if q not in seen})
    for levels in model._level_clusters:
        figures |= _third_level(levels)
    for name, variant in model.instructions.items():
        for place, flip in enumerate(("P(1|0)", "P(0|1)")):
            kind = f"{flip} of {name}" + (
                ", with the preparation"
                if variant.preparation is None and found is not None
                else ""
            )
            add(kind, {qubit: flips[place] for qubit, flips in variant.flips.items()})
    for cluster in model._clusters:
        figures |= _crosstalk(cluster, "" if found is None else " without the preparation")
    return figures


def _crosstalk(cluster: Cluster, meaning: str) -> dict[tuple[Qubit, str], Figure]:
    """Return how each qubit's bit follows each partner's level, and how their flips covary."""
    width, figures = len(cluster.qubits), {}
    poles, bits = np.eye(6)[:2], 1 - 2.0 * (np.arange(2**width) >> np.arange(width)[:, None] & 1)
    states, frequencies = tensor([poles] * width), cluster.frequencies
    for place, other in permutations(range(width), 2):
        means = states @ frequencies @ bits[[place, other]].T
        # The bits' covariance in each basis state, with the sign that makes it the flips'.
        parity = bits[place] * bits[other]
        together = parity[:, None] * (parity - means[:, ::-1] @ bits[[place, other]])
        slopes: dict[str, RealArray] = {
            "Pull of": np.outer(bits[other] @ states, bits[place]) / 2**width,
            "Flips shared with": states.T @ together / 2 ** (width + 2),
        }
        offsets = 0.0, float(np.mean(parity * means.prod(axis=1))) / 4
        for (name, slope), offset in zip(slopes.items(), offsets, strict=True):
            stderr = np.sqrt(
                sum(np.sum(shift**2) for shift in cluster.shifts(slope[None]).values())
            )
            key = cluster.qubits[place], f"{name} {cluster.qubits[other]}{meaning}"
            figures[key] = Figure(float(np.vdot(slope, frequencies)) + offset, float(stderr))
    return figures
