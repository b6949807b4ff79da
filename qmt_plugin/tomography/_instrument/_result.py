"""One reconstructed instrument."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._checks import (
    frozen,
    index_array,
    instance_of,
    one_of,
    require_room,
    whole_number,
)
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._provenance import provenance
from qmt_plugin.base._types import ComplexArray, Group, IntArray, RealArray
from qmt_plugin.operators._linalg import density_matrix, output_traced
from qmt_plugin.operators._outcomes import default_labels
from qmt_plugin.operators._povm import POVM
from qmt_plugin.preparation._fit import PreparedQubit
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.preparation._sequences import PERFECT
from qmt_plugin.summaries._result_table import ResultTable
from qmt_plugin.summaries._summary import Summary, Tabulated, counted, percent
from qmt_plugin.tomography._data import MAX_COUNT
from qmt_plugin.tomography._estimators import METHODS
from qmt_plugin.tomography._goodness import GoodnessOfFit
from qmt_plugin.tomography._instrument import _figures
from qmt_plugin.tomography._instrument._errors import InstrumentErrors
from qmt_plugin.tomography._instrument._model import InstrumentModel
from qmt_plugin.uncertainty._estimate import Estimate, linear

InstrumentMethod: TypeAlias = Literal["mle", "pls"]
INSTRUMENT_METHODS: tuple[InstrumentMethod, ...] = ("mle", "pls")
MAX_PROBED = 3
_UNDEFINED = Estimate(math.nan, math.nan, math.nan)
_MOST_SHOWN_OUTCOMES = 8


@dataclass(frozen=True, eq=False, repr=False)
class InstrumentResult(Tabulated):
    """What a measurement reads, and the state that it leaves.

    Attributes:
        choi: The Choi matrix ``Σ |i><j| ⊗ 𝓔_m(|i><j|)`` of each outcome ``m``, with the input
            first as in Qiskit, of shape ``(outcomes, dim², dim²)``.
        counts: By probe, basis, the instrument's outcome and the second reading's.
        method: ``"mle"`` or ``"pls"``.
        ideal: The projectors that the figures of merit refer to. Without any, those are NaN.
        physical_qubits: The qubits that it acts on, if they are known.
        preparation: What the probes and the second reading were taken from, unless they were
            taken as ideal.
        provenance: The library's version, the time and the backend.

    Example:
        >>> from qiskit_aer import AerSimulator
        >>> found = qmt.InstrumentTomography([0]).run(AerSimulator(), shots=1000, seed=1)
        >>> found.instruments[0].choi[1].real.diagonal().round(2) + 0
        array([0., 0., 0., 1.])
    """

    choi: ComplexArray
    counts: IntArray
    method: InstrumentMethod
    ideal: POVM | None
    physical_qubits: Group = ()
    preparation: Preparation | None = None
    provenance: dict[str, str] = field(default_factory=provenance)
    _is_reading: bool = False

    @classmethod
    def _fitted(
        cls,
        counts: IntArray,
        method: InstrumentMethod,
        ideal: POVM | None,
        qubits: Group = (),
        preparation: Preparation | None = None,
        is_reading: bool = False,
    ) -> Self:
        blank = np.empty(0, dtype=complex)
        result = cls(
            blank, frozen(counts), method, ideal, qubits, preparation, provenance(), is_reading
        )
        fit = result._model.most_likely if method == "mle" else result._model.projected
        return replace(result, choi=frozen(fit(counts)))

    @cached_property
    def povm(self) -> POVM:
        """The effects, which say what is read."""
        return POVM._trusted(output_traced(self.choi, self._model.dim).mT.copy())

    @cached_property
    def raw(self) -> ComplexArray:
        """The Choi matrices from linear inversion, which are unbiased and can be negative."""
        return frozen(self._model.inverted(self.counts))

    @cached_property
    def fidelity(self) -> Estimate:
        """The chance that a basis state is read as itself."""
        ideal = self.ideal
        return _UNDEFINED if ideal is None else self._linear(_figures.fidelity_stack(ideal.effects))

    @cached_property
    def qndness(self) -> Estimate:
        """The chance that a basis state is read as itself, and stays in that outcome's subspace."""
        ideal = self.ideal
        return _UNDEFINED if ideal is None else self._linear(_figures.qndness_stack(ideal.effects))

    @cached_property
    def destructiveness(self) -> Estimate:
        """How much it changes what it measures, whatever it reads: ``‖Z - 𝓔†(Z)‖_F / 4``."""
        if self.ideal is None:
            return _UNDEFINED
        estimate, best = (
            _figures.destructiveness(self.ideal.effects, choi, self._errors)
            for choi in (self.choi, self._most_likely)
        )
        return _widened(best, estimate.value)

    @cached_property
    def error_chances(self) -> dict[str, Estimate]:
        """The chances of one qubit's errors, as a mean over ``|0>`` and ``|1>``.

        A reading has ``"record"`` for a wrong record alone, ``"flip"`` for a flipped qubit alone,
        and ``"both"``. A reset has ``"reset"`` for a qubit that is left in ``|1>``, and
        ``"record"`` for any wrong record of a reading before it.

        Raises:
            InputError: It is not a reading of one qubit along Z.
        """
        before, record, after = np.indices((2, 2, 2))
        wrong, flipped = record != before, after != before
        events = {"record": wrong & ~flipped, "flip": flipped & ~wrong, "both": wrong & flipped}
        if self._resets:
            events = ({"record": wrong} if self._reads else {}) | {"reset": after == 1}
        diagonals = {name: event.swapaxes(0, 1).reshape(2, 4, 1) for name, event in events.items()}
        return {
            name: self._linear(diagonal * np.eye(4) / (2 + 0j))
            for name, diagonal in diagonals.items()
        }

    @property
    def _transitions(self) -> RealArray:
        """The chances ``[x, m, y]`` that the level ``x`` is read as ``m``, and ends as ``y``."""
        if (
            self.choi.shape != (2, 4, 4)
            or self.ideal is None
            or abs(self.ideal.effects[0, 0, 0]) < 1 - 1e-8
        ):
            raise InputError(
                "This instrument is no reading of one qubit along Z, with the record 0 for |0>. "
                "Ask for its chances with .probability."
            )
        return np.einsum("maa->ma", self.choi).real.reshape(2, 2, 2).swapaxes(0, 1)

    @property
    def _reads(self) -> bool:
        """Whether it is meant to tell ``|1>`` from ``|0>``, as a reset alone is not."""
        return not _has_subspaces(self)

    @property
    def _resets(self) -> bool:
        """Whether ``|1>`` mostly ends in ``|0>``. One plain reading never counts as a reset."""
        return bool(self._transitions[1, :, 1].sum() < 1 / 2) and not self._is_reading

    @cached_property
    def goodness_of_fit(self) -> GoodnessOfFit:
        """Whether any instrument explains the counts, within their noise."""
        return self._errors.goodness_of_fit()

    def probability(
        self, state: ArrayLike, outcome: int, then: ArrayLike | None = None
    ) -> Estimate:
        """Return the chance that a state gives an outcome, and is then found in the ket ``then``.

        Args:
            state: A ket or a density matrix, in Qiskit's order.
            outcome: The number of the instrument's outcome.
            then: A ket. By default, the state that is left does not matter.
        """
        dim, stack = self._model.dim, np.zeros_like(self.choi)
        after = np.eye(dim, dtype=complex) if then is None else density_matrix(then, dim)
        place = whole_number(outcome, "outcome", minimum=0, maximum=len(stack) - 1)
        stack[place] = _figures.joint(density_matrix(state, dim), after)
        return self._linear(stack)

    def _linear(self, stack: ComplexArray) -> Estimate:
        value, best = (
            float(_figures.values_of(stack, choi)) for choi in (self.choi, self._most_likely)
        )
        return self._errors.estimate(value, stack, gap=value - best)

    @cached_property
    def _prepared(self) -> list[PreparedQubit]:
        return [] if self.preparation is None else self.preparation._of(self.physical_qubits)

    @cached_property
    def _model(self) -> InstrumentModel:
        perfect = [PERFECT] * (self.counts.shape[3].bit_length() - 1)
        parameters = [qubit.parameters for qubit in self._prepared] or perfect
        return InstrumentModel(np.array(parameters), self._is_reading)

    @cached_property
    def _most_likely(self) -> ComplexArray:
        return self.choi if self.method == "mle" else self._model.most_likely(self.counts)

    @cached_property
    def _errors(self) -> InstrumentErrors:
        return InstrumentErrors(self._model, self.counts, self._most_likely, self._prepared)

    def _summary(self) -> Summary:
        dim, circuits = self._model.dim, self.counts[..., 0, 0].size
        system = counted(dim.bit_length() - 1, "qubit")
        system += f" {list(self.physical_qubits)}" if self.physical_qubits else ""
        figures = self.fidelity, self.qndness, self.destructiveness
        facts = [] if self.ideal is None else list(zip(FIGURES, map(str, figures), strict=True))
        facts += [
            ("Fit test", self.goodness_of_fit._verdict),
            ("Data", f"{counted(int(self.counts.sum()), 'shot')} in {circuits:,} circuits"),
            *shared_facts(self),
        ]
        doubts = doubts_of(self.preparation, self.goodness_of_fit._has_failed)
        title = f"Instrument: {system}, {counted(len(self.choi), 'outcome')}"
        table = self.table() if dim * len(self.choi) <= _MOST_SHOWN_OUTCOMES else None
        return Summary(
            title, facts, table, notes_of(self), doubts, verdict_of(self), advice_of(self)
        )

    def table(self) -> ResultTable:
        """Return each outcome's chance for each basis state, and that with the state unchanged."""
        dim = self._model.dim
        cases = [(ket, outcome) for ket in np.eye(dim) for outcome in range(len(self.choi))]
        return ResultTable(
            {
                "Prepared": [name for name in default_labels(dim) for _ in self.povm.labels],
                "Read": self.povm.labels * dim,
                "Probability": [self.probability(ket, outcome) for ket, outcome in cases],
                "and left unchanged": [
                    self.probability(ket, outcome, ket) for ket, outcome in cases
                ],
            }
        )

    def __repr__(self) -> str:
        return f"<InstrumentResult: {len(self.choi)} outcomes, dimension {self._model.dim}>"


FIGURES = "Readout fidelity", "QND-ness", "Destructiveness"


def shared_facts(result: InstrumentResult) -> list[tuple[str, str]]:
    """Return the lines of a summary that say how an instrument was found."""
    second = "taken as ideal" if result.preparation is None else "measured"
    return [("Probes and second reading", second), ("Method", METHODS[result.method])]


def notes_of(result: InstrumentResult) -> list[str]:
    """Return what a reader of an instrument's figures must know."""
    notes, ideal = [], result.ideal
    if ideal is None:
        notes.append("It stands for no projective measurement, so it has no figures of merit.")
    elif np.abs(ideal.effects * (1 - np.eye(ideal.dim))).max() > 1e-8:
        notes.append("The figures refer to the projectors in .ideal, which are not those of Z.")
    if _has_subspaces(result):
        notes.append(
            "The figures do not see what happens to a state within an outcome's subspace, such as "
            "a loss of coherence. For that, use .probability."
        )
    if result.preparation is None:
        notes.append(
            "The errors of the probes and of the second reading count as the instrument's."
        )
    elif result._is_reading and any(
        e.stderr < math.inf for e in result.preparation.leakage.values()
    ):
        notes.append(
            "The figures leave out the shots that leak, which are in .preparation.leakage."
        )
    return notes


def verdict_of(result: InstrumentResult) -> str:
    """Say how often a measurement fails to be QND, if that is defined."""
    wrong, changed = 1 - result.fidelity.value, result.fidelity.value - result.qndness.value
    change = "moves it out of that outcome's subspace" if _has_subspaces(result) else "changes it"
    verdict = (
        f"It misreads a basis state in {percent(wrong)} of shots, and in another "
        f"{percent(changed)} it reads it rightly but {change}."
    )
    return "" if result.ideal is None else verdict


def _has_subspaces(result: InstrumentResult) -> bool:
    """Tell whether an outcome stands for several states, as in a parity check."""
    ideal = result.ideal
    return ideal is not None and bool(np.einsum("maa->m", ideal.effects).real.max() > 1.5)


def advice_of(result: InstrumentResult) -> str:
    """Say what would make the figures the instrument's own."""
    advice = 'On a real device, run with preparation="measured".'
    return advice if result.preparation is None and result.physical_qubits else ""


def doubts_of(preparation: Preparation | None, misfits: bool, where: str = "") -> list[str]:
    """Return the warnings of a summary."""
    causes = "Drift or crosstalk is" if preparation else "Errors of the probes are"
    misfit = (
        f"No instrument explains the counts{where} within their noise. {causes} the likely cause, "
        "and the true errors may exceed the error bars."
    )
    return ([misfit] if misfits else []) + ([] if preparation is None else preparation._doubts())


def _widened(best: Estimate, value: float) -> Estimate:
    """Return another estimator's value, whose gap to the most likely one joins the error bar."""
    return linear(value, [1, 1], [best, Estimate(0.0, abs(value - best.value))])


def require_small(probed: int, outcomes: int) -> None:
    """Refuse an instrument whose error bars would not fit in memory."""
    if probed > MAX_PROBED:
        raise InputError(
            f"A joint instrument on {probed} qubits takes {18**probed:,} circuits, and the limit "
            f"is {MAX_PROBED} qubits. Name any ancillas in ancillas=, or take fewer qubits."
        )
    require_room((outcomes, 16**probed, 16**probed // 2), "The covariance", "Use fewer clbits.")


def reconstruct_instrument(
    counts: ArrayLike, method: InstrumentMethod = "mle", *, ideal: POVM | None = None
) -> InstrumentResult:
    """Find an instrument from counts, with its probes and its second reading taken as ideal.

    Args:
        counts: ``counts[probe, basis, first, second]``. The probes are ``0 1 + - r l``, and the
            bases of the second reading X, Y and Z. ``first`` is the instrument's outcome, and
            ``second`` is 0 for the eigenvalue +1. With several qubits, qubit 0 varies fastest in
            ``probe``, ``basis`` and ``second``.
        method: ``"mle"`` is maximum likelihood, and ``"pls"`` the instrument nearest to linear
            inversion in the Frobenius distance.
        ideal: The projectors that it is meant to measure. The default is the computational basis,
            if it has as many outcomes as that.

    Example:
        >>> zeros = np.array([100, 0, 50, 50, 50, 50])[:, None]
        >>> counts = np.empty((6, 3, 2, 2), dtype=int)
        >>> counts[:, :, 0] = zeros[..., None] * [[1, 1], [1, 1], [2, 0]]
        >>> counts[:, :, 1] = (100 - zeros)[..., None] * [[1, 1], [1, 1], [0, 2]]
        >>> round(reconstruct_instrument(counts).qndness.value, 3)
        1.0
    """
    table = index_array(counts, "counts", MAX_COUNT + 1).astype(np.int64)
    width = table.shape[-1].bit_length() - 1 if table.ndim == 4 else 0
    if not width or table.shape != (6**width, 3**width, max(2, table.shape[2]), 2**width):
        raise InputError(
            f"counts has shape {table.shape}; give counts[probe, basis, first, second], of shape "
            "(6, 3, 2, 2) for one qubit, or (6^n, 3^n, outcomes, 2^n) for n."
        )
    outcomes, dim = table.shape[2:]
    require_small(width, outcomes)
    for probe, basis in np.argwhere(table.sum(axis=(2, 3)) == 0)[:1]:
        raise InputError(f"counts[{probe}, {basis}] holds no shots; every circuit needs some.")
    if ideal is None and outcomes == dim:
        ideal = POVM(np.eye(dim)[..., None] * np.eye(dim))
    if ideal is not None:
        effects = instance_of(ideal, "ideal", POVM).effects
        if effects.shape != (outcomes, dim, dim) or not _figures.are_projectors(effects):
            raise InputError(f"ideal must have {outcomes} projectors, of dimension {dim}.")
    return InstrumentResult._fitted(table, one_of(method, "method", INSTRUMENT_METHODS), ideal)
