"""What compressive tomography returns."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmt_plugin.base._checks import fraction, frozen
from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.summaries._result_table import ResultTable
from qmt_plugin.summaries._summary import Summary, counted, rounded_up, shortened
from qmt_plugin.tomography._bounds import Bound
from qmt_plugin.tomography._result import TomographyResult
from qmt_plugin.tomography._result_summary import describe, origin_facts


@dataclass(frozen=True)
class Round:
    """Where a run stood after one batch. The first has ``None`` for what needs an earlier fit.

    Attributes:
        num_probes: The probes used so far.
        s_cvx: A verified upper bound on the width of the set of best fits, relative to its width
            after one probe. Infinite if the fit did not converge.
        fidelity: ``qmt.fidelity`` between this estimate and the previous one.
        prediction_error: The total variation distance between this batch's frequencies and what
            the previous estimate predicted for them, averaged over the batch.
        shot_noise: About what ``prediction_error`` would be for the true POVM.
    """

    num_probes: int
    s_cvx: float
    fidelity: float | None = None
    prediction_error: float | None = None
    shot_noise: float | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CompressiveResult(TomographyResult):
    """A least-squares POVM, and whether it is the only best fit. Unique does not mean accurate.

    Unless the probes span all ``dim²`` directions, there is no unconstrained estimate. Then ``raw``
    is NaN, ``assignment_fidelity`` is ``None``, ``error_bound`` is 1, and ``interval``,
    ``diagnostics`` and ``goodness_of_fit`` raise.

    Attributes:
        history: One entry per batch, with ``num_probes``, ``s_cvx``, ``fidelity``,
            ``prediction_error`` and ``shot_noise``.
        threshold: The ``s_cvx`` below which a fit counts as unique.

    Example:
        >>> probes = qmt.probes.haar(4, 12, seed=1)
        >>> counts = (1e15 * probes.probabilities(qmt.povms.bell())).round()
        >>> result = qmt.certify(qmt.TomographyData(probes, counts), seed=1)
        >>> result.certified, result.num_probes, result.ranks.tolist()
        (True, 12, [1, 1, 1, 1])
    """

    history: tuple[Round, ...]
    threshold: float

    @property
    def certified(self) -> bool:
        """Whether ``povm`` is, within ``threshold``, the only POVM that fits the counts best."""
        return bool(self.history[-1].s_cvx < self.threshold)

    @property
    def num_probes(self) -> int:
        """The number of probes behind ``povm``."""
        return self.history[-1].num_probes

    @cached_property
    def spectra(self) -> RealArray:
        """The falling eigenvalues of each estimated effect, of shape ``(outcomes, dim)``."""
        return frozen(np.maximum(np.linalg.eigvalsh(self.povm.effects)[:, ::-1], 0))

    @property
    def ranks(self) -> IntArray:
        """The number of each estimated effect's eigenvalues above ``threshold``."""
        return (self.spectra > self.threshold).sum(axis=1)

    @property
    def assignment_fidelity(self) -> float | None:
        """As for any result, but ``None`` where incomplete probes allow no unbiased estimate."""
        return None if self._fixed_shot_fit is None else super().assignment_fidelity

    def error_bound(self, confidence: float = 0.95, *, bound: Bound = "fixed-shot") -> float:
        """As for any result, but valid although the counts decided when to stop."""
        # The k-th round that could have a bound gets the share 1 / k(k + 1) of the risk.
        k = max(1, sum(entry.num_probes >= self.povm.dim**2 for entry in self.history))
        risk = (1 - fraction(confidence, "confidence")) / (k * (k + 1))
        return super().error_bound(1 - risk, bound=bound)

    def _summary(self) -> Summary:
        general = describe(self)
        facts = [("Unique", self._verdict()), ("Prediction error", self._prediction())]
        notes: list[str] = []
        warnings = [] if self.certified else [self._doubt()]
        if self._fixed_shot_fit is None:
            facts = [
                *facts,
                ("Error bound", "none: the probes are incomplete"),
                *origin_facts(self),
            ]
            notes.append(
                "Unique does not mean accurate. Shot noise pushes the fit to the edge of the "
                "POVMs, where it can be unique and far from the truth. Judge it by the prediction "
                "error: how far the fit before the last batch missed that batch's frequencies. "
                "The worst case over all states is larger."
            )
        else:
            facts, notes = [*facts, *general.facts], list(general.notes)
            warnings += general.warnings
        title = f"Compressive tomography:{general.title.partition(':')[2]}"
        verdict = f"Only one POVM fits these {self.num_probes} probes." if self.certified else ""
        rows = shortened(self.table(), "outcome")
        return Summary(title, facts, notes=notes, warnings=warnings, verdict=verdict, **rows)

    def table(self) -> ResultTable:
        """Return each effect's rank, and its four largest eigenvalues."""
        tops = {
            f"Eigenvalue {k}": values.tolist() for k, values in enumerate(self.spectra.T[:4], 1)
        }
        return ResultTable({"Outcome": self.povm.labels, "Rank": self.ranks.tolist(), **tops})

    def _verdict(self) -> str:
        value = self.history[-1].s_cvx
        if value == math.inf:
            return "NOT CERTIFIED: the fit did not converge"
        return (
            f"{'certified' if self.certified else 'NOT CERTIFIED'} with "
            f"{counted(self.num_probes, 'probe')} (s_CVX ≤ {rounded_up(max(value, 1e-6))}, "
            f"threshold {self.threshold:g})"
        )

    def _doubt(self) -> str:
        if self.history[-1].s_cvx == math.inf:
            return "The solver failed, so do not use this POVM. The counts are kept in .data."
        return (
            "Other POVMs may fit these counts just as well, so this one, its ranks and its "
            "eigenvalues say little about the detector. Add probes."
        )

    def _prediction(self) -> str:
        last = self.history[-1]
        if last.prediction_error is None:
            return "unknown: it needs two batches"
        batch = counted(last.num_probes - self.history[-2].num_probes, "probe")
        return (
            f"{last.prediction_error:.2g} on a last batch of {batch} "
            f"(shot noise: {last.shot_noise:.2g})"
        )

    def __repr__(self) -> str:
        return (
            f"<CompressiveResult: {self.povm.num_outcomes} outcomes, dimension {self.povm.dim}, "
            f"{'certified' if self.certified else 'not certified'} with {self.num_probes} probes>"
        )
