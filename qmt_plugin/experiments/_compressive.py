"""Tomography that adds probes until only one POVM fits."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from qmt_plugin.backends._detector import shots_per_probe
from qmt_plugin.backends._device import Device
from qmt_plugin.base._checks import fraction, instance_of, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import FilePath
from qmt_plugin.base._progress import progress
from qmt_plugin.base._types import Backend, Circuit, Seed
from qmt_plugin.experiments._experiment import Experiment
from qmt_plugin.experiments._under_test import MeasurementUnderTest, ProbeRounds
from qmt_plugin.jobs._cost import Cost
from qmt_plugin.jobs._resume import resumable
from qmt_plugin.preparation._preparation import PreparationLike
from qmt_plugin.probes._families import random_product
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._compressive._certify import THRESHOLD, Rounds, require_solvable
from qmt_plugin.tomography._compressive._result import CompressiveResult
from qmt_plugin.tomography._data import TomographyData, pooled


class CompressiveTomography(Experiment):
    """Adds random probes until the best-fitting POVM is unique. No rank is assumed.

    Effects of rank ``r`` need of the order of ``r d`` probes, in place of ``d²``.

    Args:
        physical_qubits: As in ``MeasurementTomography``.
        measurement: As in ``MeasurementTomography``.
        ancillas: As in ``MeasurementTomography``.
        probes: A pool that is used in order, in place of random probes.
        dim: The dimension of a detector that takes states, in place of ``physical_qubits``.
        entangled: Draw probes from all pure states. The default is products over the qubits, or
            over the prime factors of ``dim``, of which the least is the last Kronecker factor.
        preparation: As in ``MeasurementTomography``.

    Example:
        >>> detector = qmt.SimulatedDetector(qmt.povms.bell())
        >>> result = qmt.CompressiveTomography(dim=4).run(detector, shots=10**6, seed=1)
        >>> result.certified, result.num_probes < 4**2
        (True, True)
    """

    def __init__(
        self,
        physical_qubits: Iterable[int | str] | None = None,
        measurement: Circuit | None = None,
        *,
        ancillas: Iterable[int] = (),
        probes: ProbeSet | None = None,
        dim: int | None = None,
        entangled: bool = False,
        preparation: PreparationLike = "ideal",
    ) -> None:
        self._under_test = MeasurementUnderTest(
            physical_qubits, measurement, ancillas, dim, preparation
        )
        self._pool = None if probes is None else self._under_test.checked(probes)
        if instance_of(entangled, "entangled", bool) and probes is not None:
            raise InputError("entangled is for random probes, but probes is given. Leave one out.")
        self._parts = [self._under_test.dim] if entangled else _prime_factors(self._under_test.dim)

    def run(
        self,
        backend: Backend,
        *,
        shots: int,
        seed: Seed = None,
        batch_size: int = 1,
        threshold: float = THRESHOLD,
        max_probes: int | None = None,
        max_prediction_error: float | None = None,
        checkpoint: FilePath | None = None,
        relaxation_time: float | None = None,
    ) -> CompressiveResult:
        """Measure, fit and certify in rounds. Check ``.certified`` on the result.

        Args:
            backend: As in ``MeasurementTomography.run``.
            shots: The shots of each probe.
            seed: An integer or a NumPy generator.
            batch_size: The probes per round. Every round is one job and one certification.
            threshold: The ``s_CVX`` below which the fit counts as unique.
            max_probes: Where to give up. The default is the whole pool, or ``2 d²`` random probes.
            max_prediction_error: Go on past uniqueness until a batch is predicted this well, in
                total variation distance. With shot noise the first unique fit is often poor.
            checkpoint: A file that keeps every job as it finishes. The same call resumes from it.
                The three options above may change, to take an earlier run further.
            relaxation_time: On Qibolab, the nanoseconds between shots, if not the platform's.
        """
        shots, batch_size = whole_number(shots, "shots"), whole_number(batch_size, "batch_size")
        threshold = fraction(threshold, "threshold")
        if max_prediction_error is not None:
            fraction(max_prediction_error, "max_prediction_error")
        under_test, device = self._under_test, Device.of(backend, relaxation_time)
        require_solvable(under_test.known_outcomes(device) or 2, under_test.dim)
        facts = partial(under_test.facts, device, shots=shots, batch_size=batch_size)
        batches: list[TomographyData] = []
        with resumable(self, facts, seed, checkpoint) as rng, progress(None, "Probes") as bar:
            (pool, limit), sent = self._probes(max_probes, rng), ProbeRounds(under_test)
            for start in range(0, limit, batch_size):
                batch = pool.subset(np.arange(start, min(start + batch_size, limit)))
                counts = shots_per_probe(shots, len(batch))
                batches.append(sent.collect(device, batch, counts, rng))
                data = pooled(batches)
                if start == 0:
                    rounds = Rounds(data, threshold, rng)
                latest = rounds.add(data)
                bar.set_postfix_str(f"s_CVX {latest.s_cvx:.1e}", refresh=False)
                bar.update(len(batch))
                error = latest.prediction_error
                if latest.s_cvx < threshold and (
                    max_prediction_error is None
                    or (error is not None and error <= max_prediction_error)
                ):
                    break
            return under_test.placed(
                rounds.result(data, under_test.ideal(data)), device, sent.prepared
            )

    def _with_later_rounds(self, first: Cost, device: Device, options: Mapping[str, Any]) -> Cost:
        pool, limit = self._probes(options.get("max_probes"), np.random.default_rng(0))
        size = min(limit, whole_number(options.get("batch_size", 1), "batch_size"))
        whole, rest = divmod(limit - size, size)
        for number, times in ((size, whole), (rest, int(rest > 0))):
            batch = pool.subset(np.arange(limit - max(number, 1), limit))
            later = self._under_test.cost(
                device, batch, shots_per_probe(options["shots"], len(batch))
            )
            first = first._with_later(later, times)
        return first

    def _probes(self, max_probes: int | None, rng: np.random.Generator) -> tuple[ProbeSet, int]:
        """Return the probes to take from, and how many may be taken."""
        # Just d² random probes are often too ill-conditioned to settle a full-rank detector.
        default = 2 * self._under_test.dim**2 if self._pool is None else len(self._pool)
        limit = default if max_probes is None else whole_number(max_probes, "max_probes")
        if self._pool is not None:
            return self._pool, min(limit, default)
        # A generator of their own keeps the probes the same whatever the limit and batch size.
        seed = int(rng.integers(2**63))
        return random_product(len(self._parts), limit, dims=self._parts, seed=seed), limit

    def __repr__(self) -> str:
        return f"<CompressiveTomography: {self._under_test}>"


def _prime_factors(number: int) -> list[int]:
    least = next(factor for factor in range(2, number + 1) if number % factor == 0)
    return [least] if least == number else [least, *_prime_factors(number // least)]
