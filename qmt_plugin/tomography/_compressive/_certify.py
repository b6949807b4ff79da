"""Fitting and certifying, batch by batch."""

import logging

import numpy as np

from qmt_plugin.base._checks import (
    fraction,
    frozen,
    generator,
    instance_of,
    require_room,
    whole_number,
)
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._progress import progress
from qmt_plugin.base._threads import serial_blas
from qmt_plugin.base._types import Seed
from qmt_plugin.operators._fidelities import fidelity
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM
from qmt_plugin.tomography._compressive._result import CompressiveResult, Round
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._least_squares import fixed_shot_fit
from qmt_plugin.tomography._reconstruct import checked_ideal

logger = logging.getLogger(__name__)

THRESHOLD = 1e-3


class Rounds:
    """The estimates of one detector, as its data grow.

    Args:
        data: Counts that begin with the first probe. Here and in ``add``, every probe has shots.
        threshold: The ``s_CVX`` below which a fit counts as unique.
        rng: Draws the direction of ``s_CVX``.
    """

    def __init__(self, data: TomographyData, threshold: float, rng: np.random.Generator) -> None:
        from qmt_plugin.tomography._compressive._uniqueness import Certifier

        require_solvable(data.counts.shape[1], data.probes.dim)
        with serial_blas:
            self._certifier = Certifier(data._rows(np.arange(1)), threshold, rng)
        self._threshold = threshold
        self._history: list[Round] = []
        self._povm: POVM | None = None

    def add(self, data: TomographyData) -> Round:
        """Fit and certify all counts so far, of which the rows beyond the last call's are new."""
        from qmt_plugin.tomography._compressive._uniqueness import Fit

        with serial_blas:
            fit = Fit(data)
            s_cvx = self._certifier.s_cvx(fit)
        povm, count = POVM._trusted(fit.effects, data.outcome_labels), len(data.probes)
        if self._povm is None:
            latest = Round(count, s_cvx)
        else:
            new = data._rows(np.arange(self._history[-1].num_probes, count))
            latest = Round(count, s_cvx, fidelity(povm, self._povm), *_surprise(self._povm, new))
        logger.debug("%s, with an optimality gap of %.2g", latest, fit.gap)
        self._history.append(latest)
        self._povm = povm
        return latest

    def result(self, data: TomographyData, ideal: POVM | None) -> CompressiveResult:
        """Return the last estimate, with the data that it came from."""
        assert self._povm is not None
        try:
            raw = fixed_shot_fit(data).effects
        except InputError:
            # The solution of least norm would look like an estimate, and is none.
            raw = frozen(np.full_like(self._povm.effects, np.nan))
        return CompressiveResult(
            povm=self._povm,
            raw=raw,
            data=data,
            ideal=ideal,
            method="compressive",
            history=tuple(self._history),
            threshold=self._threshold,
        )


def certify(
    data: TomographyData,
    *,
    threshold: float = THRESHOLD,
    batch_size: int | None = None,
    ideal: POVM | ProductPOVM | None = None,
    seed: Seed = None,
) -> CompressiveResult:
    """Fit a POVM to counts from any number of probes, and tell whether it is the only best fit.

    For exact probabilities, give ``numpy.rint(1e15 * probabilities)`` as the counts.

    Args:
        data: The probes and their counts. The estimate and the verdict use all that have shots.
        threshold: The ``s_CVX`` below which the fit counts as unique.
        batch_size: Replays the probes in batches of this size, for the history. By default there
            are two batches, so that a fit to the first nine tenths predicts the rest.
        ideal: The measurement that was meant.
        seed: Fixes the random direction of ``s_CVX``.

    Example:
        >>> probes = qmt.probes.haar(4, 12, seed=1)
        >>> counts = (1e15 * probes.probabilities(qmt.povms.bell())).round()
        >>> qmt.certify(qmt.TomographyData(probes, counts), seed=1)
        <CompressiveResult: 4 outcomes, dimension 4, certified with 12 probes>
    """
    ideal = checked_ideal(ideal, instance_of(data, "data", TomographyData))
    observed = data._observed()
    total = len(observed.probes)
    step = max(1, 9 * total // 10) if batch_size is None else whole_number(batch_size, "batch_size")
    rounds = Rounds(observed, fraction(threshold, "threshold"), generator(seed))
    stops = [*range(step, total, step), total]
    with progress(len(stops), "Certifying") as bar:
        for stop in stops:
            rounds.add(observed if stop == total else observed._rows(np.arange(stop)))
            bar.update()
    return rounds.result(data, ideal)


def phase_retrieval_probes(dim: int, rank: int = 1) -> int:
    """Return how many probes determine any Hermitian matrix whose rank is known, for comparison.

    That is $4 r (d - r)$, or $d^2$ from half the full rank on. Compressive tomography tends to
    need fewer, without knowing the rank, because effects are positive and sum to the identity.

    Example:
        >>> qmt.phase_retrieval_probes(16), qmt.phase_retrieval_probes(4, rank=3)
        (60, 16)
    """
    dim, rank = whole_number(dim, "dim", minimum=2), whole_number(rank, "rank")
    if rank > dim:
        raise InputError(f"rank is {rank}; give at most the dimension, {dim}.")
    return 4 * rank * (dim - rank) if 2 * rank < dim else dim**2


def require_solvable(num_outcomes: int, dim: int) -> None:
    """Refuse a detector whose Newton system would not fit in memory."""
    what = f"Certifying {num_outcomes} outcomes in dimension {dim}"
    require_room((4, num_outcomes, dim**4), what, "Characterise fewer qubits at a time.")


def _surprise(povm: POVM, new: TomographyData) -> tuple[float, float]:
    """Return the mean total variation of a prediction, and the part that shot noise causes."""
    seen = new._frequencies()
    errors = np.abs(new.probes.probabilities(povm) - seen)
    noise = np.sqrt(2 / np.pi * seen * (1 - seen) / new.shots[:, None])
    return float(errors.sum(axis=1).mean() / 2), float(noise.sum(axis=1).mean() / 2)
