"""Probes aligned with a first estimate, and the fit that Xiao et al. make from them."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from qmt_plugin.base._checks import frozen, require_room
from qmt_plugin.base._types import ComplexArray
from qmt_plugin.operators._linalg import dagger
from qmt_plugin.operators._povm import POVM
from qmt_plugin.probes import gpb, mub, sic
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._least_squares import fixed_shot_fit

Family: TypeAlias = Literal["gpb", "sic", "mub"]
FAMILIES: dict[Family, Callable[[int], ProbeSet]] = {"gpb": gpb, "sic": sic, "mub": mub}


def require_alignable(outcomes: int, template: ProbeSet) -> None:
    """Refuse a second step whose probes would not fit in memory."""
    shape = (outcomes, len(template), template.dim, template.dim)
    require_room(shape, "The second step's probes", "Use MeasurementTomography at this size.")


def aligned_probes(povm: POVM, template: ProbeSet) -> ProbeSet:
    """Return one rotated copy of the template per effect (Eq. 28), in the order of the outcomes.

    The template's first state goes to the eigenvector with the least eigenvalue, because an error
    there costs the most fidelity. If that state is ``|0>``, each ``|k>`` goes to an eigenvector.
    """
    require_alignable(povm.num_outcomes, template)
    kets = template.kets
    start = np.linalg.qr(np.column_stack([kets[0], np.eye(povm.dim)[:, 1:]]))[0]
    rotations = np.linalg.eigh(povm.effects)[1] @ dagger(start)
    labels = [f"{outcome}:{label}" for outcome in povm.labels for label in template.labels]
    return ProbeSet((kets @ rotations.swapaxes(1, 2)).reshape(-1, povm.dim), labels)


def per_effect_fit(second: TomographyData) -> ComplexArray:
    """Fit each effect by least squares, from only the probes that were aligned with it.

    Pooling them with equal weights would spread the noise of the others into its null space.
    """
    size, outcomes = second.counts.shape
    blocks = np.arange(size).reshape(outcomes, -1)
    fits = (fixed_shot_fit(second._rows(rows)).effects for rows in blocks)
    return frozen(np.array([effects[outcome] for outcome, effects in enumerate(fits)]))
