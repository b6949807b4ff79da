"""The price of correcting the readings that steer a circuit, and when it is too high to try."""

import numpy as np

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import RealArray
from qmt_plugin.experiments.states._acquisition import Acquisition
from qmt_plugin.probes._twirling import LEAST_SIGNAL
from qmt_plugin.summaries._summary import counted


def largest_overhead(part: Acquisition) -> float:
    """Return the factor γ² by which the shots rise for the term of a task that fares worst."""
    each = (
        part.sampler.overheads(observable.letters) for observable in set().union(*part.observables)
    )
    return max(float(overheads.max(initial=1)) for overheads in each)


def least_chances(chances: RealArray, shots: float) -> RealArray:
    """Return the chances of errors that were measured with so many shots, less all doubt."""
    errors = chances.clip(0)
    likeliest = errors == errors.max(axis=1, keepdims=True)
    errors = (errors - LEAST_SIGNAL * np.sqrt(errors / shots)).clip(0) * ~likeliest
    return errors + likeliest * (1 - errors.sum(axis=1, keepdims=True)) / likeliest.sum(
        axis=1, keepdims=True
    )


def require_hope(part: Acquisition, chances: RealArray, most: int) -> None:
    """Refuse a task whose steering readings alone would take more than the ``most`` shots.

    Without a precision, a value should at least be told from zero when it is as large as can be.
    """
    if not part.sampler.steering:
        return
    for observable in set().union(*part.observables):
        terms = observable.split()[1]
        if not len(terms.letters):
            continue
        overheads, sizes = (
            part.sampler.overheads(terms.letters, chances),
            np.abs(terms.coefficients),
        )
        error = part.goal.precision or sizes.sum() / LEAST_SIGNAL
        if (needed := sizes**2 @ (overheads - 1) / error**2) > most:
            raise InputError(
                f"Correcting the circuit's {counted(len(chances), 'steering reading')} raises the "
                f"shots {overheads.max():.3g} times. An error bar of {error:.2g} would take "
                f"{needed:.2g} of them, and {most:,} are allowed. Allow more, use fewer or better "
                "readings, or leave their errors in with twirl=False."
            )
