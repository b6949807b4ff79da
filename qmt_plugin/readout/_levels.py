"""Shots with more than two outcomes for each qubit: IQ points, or digits such as 0, 1 and 2."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from qmt_plugin.base._checks import whole_number
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._types import Bits, Group, IntArray
from qmt_plugin.detectors._calibration import Calibration
from qmt_plugin.detectors._clouds import cells_of
from qmt_plugin.detectors._cluster import Cluster
from qmt_plugin.estimation._reporting import reported
from qmt_plugin.operators._observables import NOT_LEAKED, PauliSum
from qmt_plugin.readout._assignment import Assignment, LevelCluster
from qmt_plugin.readout._corrected import estimator_of
from qmt_plugin.readout._points import are_points, require_finite
from qmt_plugin.readout._shots import Shots
from qmt_plugin.summaries._summary import first_few
from qmt_plugin.uncertainty._estimate import Estimate

Leaked: TypeAlias = Literal["zero", "discard"]
# So many points of a circuit show whether they lie in the clouds.
_SAMPLED_POINTS = 2000
_AS_DIGITS = str.maketrans("gef", "012", " ")


def outcomes_of(given: Any, clusters: Sequence[Cluster | None], used: Any) -> Shots:
    """Read points, digits ``(shots, clbits)`` or counts, of which some clbits are ``used``."""
    with_levels = [cluster if isinstance(cluster, LevelCluster) else None for cluster in clusters]
    has_no_qubit = np.array([cluster is None for cluster in clusters])
    if any(cluster is not None and cluster.clouds is not None for cluster in with_levels):
        for clbit in np.flatnonzero(has_no_qubit & used)[:1]:
            raise InputError(
                f"The observable acts on clbit {clbit}, which has no qubit and so no clouds to "
                "weigh its IQ points. Name its qubit, or put I there."
            )
        cells = cells_for(given, with_levels)
        return Shots(cells, np.ones(len(cells), dtype=np.int64))
    if isinstance(given, Mapping):
        digits, counts = read_digits(given, len(with_levels))
    elif isinstance(given, np.ndarray) and given.dtype.kind in "iu" and given.ndim == 2:
        digits, counts = given, np.ones(len(given), dtype=np.int64)
    else:
        raise InputError(
            "This model has more than two outcomes for a qubit. Give counts such as {'02': 17}, or "
            "whole numbers of shape (shots, clbits). A backend's own bits are another detector's."
        )
    _require_shape(digits, len(with_levels))
    digits = np.where(has_no_qubit & ~used, 0, digits)
    sizes = [2 if cluster is None else cluster.duals.shape[1] for cluster in with_levels]
    for shot, clbit in np.argwhere((digits < 0) | (digits >= sizes))[:1]:
        raise InputError(
            f"Clbit {clbit} has the outcome {digits[shot, clbit]}, and its detector has only "
            f"0 to {sizes[clbit] - 1}."
        )
    return Shots(digits.astype(np.uint8), counts)


def cells_for(points: Any, clusters: Sequence[LevelCluster | None]) -> Bits:
    """Return the cells of one circuit's points, and warn if those miss the clouds."""
    if not are_points(points):
        raise InputError(
            "This model weighs IQ points. Give a complex array of shape (shots, clbits), since "
            "bits come from a threshold that it does not know."
        )
    _require_shape(points, len(clusters))
    require_finite(points, "The IQ points")
    sample = points[:: -(-len(points) // _SAMPLED_POINTS)]
    if astray := [
        cluster.qubits[0]
        for k, cluster in enumerate(clusters)
        if cluster and cluster.misses(sample[:, k])
    ]:
        warn(
            f"Many IQ points of qubits {first_few(astray)} lie outside the clouds of the "
            "calibration, so their weights mean little. The readout has drifted or was retuned, "
            "the clbits are in another order, or a level was not calibrated."
        )
    return cells_of(points, [None if cluster is None else cluster.clouds for cluster in clusters])


def _require_shape(shots: Any, width: int) -> None:
    if shots.ndim != 2 or shots.shape[1] != width or not len(shots):
        raise InputError(
            f"counts has shape {shots.shape}, and qubits has {width} entries; give some single "
            "shots, as (shots, clbits)."
        )


def read_digits(counts: Mapping[Any, Any], width: int) -> tuple[IntArray, IntArray]:
    """Return outcomes that have one digit for each clbit, clbit 0 rightmost, and their counts."""
    words = [key.translate(_AS_DIGITS) if isinstance(key, str) else "" for key in counts]
    for key, word in zip(counts, words, strict=True):
        if len(word) != width or word.strip("0123456789"):
            raise InputError(f"The outcome {key!r} needs one digit for each of {width} clbits.")
    numbers = np.array(
        [whole_number(n, f"The count of {key!r}", 0, 10**15) for key, n in counts.items()], np.int64
    )
    digits = np.frombuffer("".join(words).encode(), np.uint8).reshape(-1, width) - ord("0")
    return digits[numbers > 0, ::-1].astype(np.int64), numbers[numbers > 0]


def has_third_outcome(counts: Any) -> bool:
    """Tell whether ``{probe: counts}`` spell out levels, and not bits."""
    return isinstance(counts, Mapping) and any(
        isinstance(key, str)
        and len(key.replace(" ", "")) == len(str(probe).replace(" ", ""))
        and not key.strip("012gef ")
        and set(key) & {"2", "f"}
        for probe, table in counts.items()
        for key in (probe, *(table if isinstance(table, Mapping) else ()))
    )


def counted_levels(counts: Mapping[Any, Any], qubits: Group) -> list[Assignment]:
    """Return each qubit's assignment, from the probes in which it is in one of its levels."""
    tables = np.zeros((len(qubits), 3, 10), dtype=np.int64)
    for probe, table in counts.items():
        label = str(probe).translate(_AS_DIGITS)
        if len(label) != len(qubits) or label.strip("012+-rl") or not isinstance(table, Mapping):
            raise InputError(
                f"Probe {probe!r} needs one of 0 1 2 for each of {len(qubits)} qubits, the first "
                "of them rightmost, and a dictionary of counts."
            )
        digits, numbers = read_digits(table, len(qubits))
        for column, level in enumerate(label[::-1]):
            if level.isdigit():
                np.add.at(tables[column, int(level)], digits[:, column], numbers)
    found = []
    for qubit, table in zip(qubits, tables, strict=True):
        if not table[:2].any(axis=1).all():
            raise InputError(f"Qubit {qubit!r} must be prepared in 0 and in 1; add such probes.")
        outcomes = max(3, 1 + np.flatnonzero(table.any(axis=0)).max())
        found.append(Assignment.counted((qubit,), table[: 2 + table[2].any(), :outcomes]))
    return found


def level_estimates(
    shots: Shots, calibration: Calibration, observables: Sequence[PauliSum], kept: Sequence[bool]
) -> list[Estimate]:
    """Estimate observables, given that none of the columns which are ``kept`` has leaked."""
    if any(kept):
        unleaked = NOT_LEAKED * np.array([kept], dtype=np.uint8)
        parts = [_unless_leaked(observable, unleaked) for observable in observables]
        *found, share = level_estimates(
            shots, calibration, [*parts, PauliSum(unleaked, np.ones(1))], ()
        )
        return [estimate / share for estimate in found]
    estimator = estimator_of(shots, calibration)
    return reported(estimator(observables), estimator.origin(observables), observables, None)


def _unless_leaked(observable: PauliSum, unleaked: Bits) -> PauliSum:
    if (observable.letters == NOT_LEAKED - 1).any():
        raise InputError('The label 2 asks for the very shots that leaked="discard" leaves out.')
    return PauliSum(
        np.where(observable.letters, observable.letters, unleaked), observable.coefficients
    )


def doubts_of(cluster: LevelCluster) -> list[str]:
    """Return the warnings about one qubit's calibration."""
    if fault := cluster.detector_on(0).fault:
        return [fault]
    if cluster.clouds is None:
        return []
    (qubit,), centres, points = (
        cluster.qubits,
        cluster.clouds.centres,
        cluster.assignment.points or (),
    )
    for low in range(len(points) - 1):
        # Overlap alone puts as many points beyond the other cloud's centre as on the far side.
        along = [
            ((cloud - centres[low]) / (centres[low + 1] - centres[low])).real for cloud in points
        ]
        tails = np.array(
            [
                [np.mean(positions > 1), np.mean(positions < -1)]
                for positions in (along[low], 1 - along[low + 1])
            ]
        )
        rises, falls = (tails @ [1, -1]).clip(0)
        noise = np.sqrt(tails.sum() / min(map(len, points)))
        if rises - falls > max(4 * noise, falls) and (low == 0 or rises > 4 * falls):
            return [
                f"The labels {low} and {low + 1} of qubit {qubit!r} may be swapped: more of its "
                f"points rise from {low} to {low + 1} than decay the other way. Values would then "
                "have the wrong sign."
            ]
    return []
