"""Circuits that prepare each qubit's levels, and return its IQ points."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qmt_plugin.backends._device import CircuitDevice, Device
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, Group, IntArray, RealArray
from qmt_plugin.circuits._results import points_of
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.experiments._readout_jobs import probe_table
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._points import by_level


def level_design(width: int, levels: int) -> IntArray:
    """Return each circuit's level of each qubit. Neighbours meet every pair of levels."""
    first, step = np.divmod(np.arange(levels ** min(width, 2)), levels)[::-1]
    return (first[:, None] + step[:, None] * np.arange(width)) % levels


def level_labels(design: IntArray) -> list[str]:
    """Return the labels of those circuits, with the first qubit rightmost."""
    return ["".join(map(str, row[::-1])) for row in design.tolist()]


def level_table(qubits: Group, design: IntArray) -> CircuitTable:
    """Return those circuits."""
    table = probe_table(qubits, np.sign(design), {}, as_pulses=False)
    return replace(
        table, returns_points=True, third_level=design == 2 if design.max() > 1 else None
    )


def require_points(device: Device, levels: int = 2) -> CircuitDevice:
    """Refuse a device that returns no IQ points, or cannot prepare so many levels."""
    if not isinstance(device, CircuitDevice) or not device.returns_points:
        raise InputError(
            f"{device.name} returns no IQ points. Qibolab's platforms and IBM's devices do, and "
            "qmt.qibo.simulated_chip rehearses that."
        )
    if levels > 2 and device.sdk != "qibo":
        raise InputError(f"{device.name} has no gate that prepares a third level; give levels=2.")
    return device


def points_request(device: CircuitDevice, qubits: Group, design: IntArray, shots: int) -> Request:
    """Ask for each qubit's points after each level."""

    def sorted_points(points: ComplexArray) -> Any:
        return by_level(qubits, design, np.split(points, len(design)))

    runner, numbers = device.runner(level_table(qubits, design)), np.full(len(design), shots)
    stage = {"levels": design}
    return Request(runner, numbers, len(qubits), stage, sorted_points, calibrates=True)


def read_levels(entries: Sequence[Any], qubits: Group, design: IntArray) -> Any:
    """Sort the results of such circuits that a user ran."""
    return by_level(qubits, design, [points_of(entry, len(qubits)) for entry in entries])


def point_check(device: CircuitDevice, qubits: Group, model: ReadoutModel, shots: int) -> Request:
    """Ask how the levels 0 and 1 are read, in a model and now, as ``(qubits, 2, 2)``."""
    clusters = [
        cluster
        for qubit in qubits
        for cluster in model._level_clusters
        if cluster.qubits == (qubit,)
    ]
    design = level_design(len(qubits), 2)

    def counts(points: Any) -> tuple[RealArray, RealArray]:
        now = [
            [
                np.bincount(cluster.bits[cluster.clouds.cells(cloud)], minlength=2)
                for cloud in points[qubit]
            ]
            for qubit, cluster in zip(qubits, clusters, strict=True)
            if cluster.clouds is not None
        ]
        return model._probe_counts(qubits)[:, :2], np.array(now)

    return points_request(device, qubits, design, max(1, shots // len(design))).then(counts)
