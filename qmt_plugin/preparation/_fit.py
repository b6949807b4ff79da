"""From the counts of each qubit's sequences to its parameters, for all qubits at once."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qmt_plugin.base._threads import serial_blas
from qmt_plugin.base._types import IntArray, RealArray
from qmt_plugin.preparation._pulses import PAULI_PHASES, string_matrices
from qmt_plugin.preparation._sequences import (
    AXIS,
    COLLAPSE_CHECK,
    FIRST_READING,
    LEAKAGE,
    LEAN,
    PERFECT,
    PULSE,
    Z,
    gauge_half_width,
    mirrored,
    probabilities,
    start,
)
from qmt_plugin.preparation._three_readings import excitation, first_ones, within_physical
from qmt_plugin.uncertainty._allowances import unseen
from qmt_plugin.uncertainty._estimate import Estimate
from qmt_plugin.uncertainty._sources import ErrorSource, Role

# Longer strings can wrap round the sphere, so they join the fit once it is near.
_SHORT = 3
_MAX_STEPS = 40
_LONGEST_STEP = 0.2
_CONVERGED = 1e-3
_DIFFERENCE = 1e-6
# The share of a step over which a function counts as linear.
_SMALL = 1e-3
_LEAST_POLARISATION = 0.05
# Below this p-value, a misfit scales the error bars up.
_MISFIT = 1e-3
# Priors this wide move nothing that the counts tell, and keep the rest finite. The pulse's angle
# follows its phase only slightly, and a wider prior would let few shots find a false maximum.
_PRECISIONS = np.ones(len(PERFECT))
_PRECISIONS[PULSE][-2:] = 0.04**-2
# The standard errors of a 95% interval, and those that cover a truth at the edge of its gauge.
_TWO_TAILS, _AT_THE_EDGE = 1.96, 1.8


@dataclass(frozen=True, eq=False)
class QubitCounts:
    """All that was seen of one qubit's preparation.

    Attributes:
        sequences: For each, the counts of ``2 × first + last``.
        population: The user's value, if the counts were not to tell it.
        copies: A neighbour's counts after CNOTs from this qubit, by their number (0 to 2), this
            qubit's flip, the neighbour's flip and the outcome.
        readings: Those of three readings in a row, as ``excitation`` takes them.
    """

    sequences: Mapping[str, IntArray]
    population: Estimate | None = None
    copies: IntArray | None = None
    readings: IntArray | None = None

    def __add__(self, other: "QubitCounts") -> "QubitCounts":
        names = dict.fromkeys([*self.sequences, *other.sequences])
        sums: Any = {
            name: self.sequences.get(name, 0) + other.sequences.get(name, 0) for name in names
        }
        tables: dict[str, Any] = {
            name: counts + getattr(other, name)
            for name in ("copies", "readings")
            if (counts := getattr(self, name)) is not None and getattr(other, name) is not None
        }
        return replace(self, sequences=sums, **tables)

    @property
    def tables(self) -> list[IntArray]:
        """All of its counts."""
        further = (table for table in (self.copies, self.readings) if table is not None)
        return [*self.sequences.values(), *further]


@dataclass(frozen=True, eq=False)
class PreparedQubit:
    """One qubit's start, pulse and detector.

    Attributes:
        counts: What they were fitted to.
        parameters: In the order of ``_sequences``.
        steps: Rows of independent errors of the parameters, one standard deviation each. The last
            row is instead the step to the edge of the gauge, which no number of shots shortens.
        is_fitted: Which parameters the counts tell. The others are taken to be perfect.
        p_value: The chance that shot noise alone fits this badly.
        other_leakage: The share of shots that leak and read at random, and then its shift by each
            step, if three readings tell it. The parameters count those shots as the detector's.
    """

    counts: QubitCounts
    parameters: RealArray
    steps: RealArray
    is_fitted: np.typing.NDArray[np.bool_]
    p_value: float = 1.0
    other_leakage: RealArray | None = None

    @property
    def population(self) -> float:
        """The chance of starting in ``|1>``."""
        return float(1 - self.parameters[Z]) / 2

    @property
    def population_shifts(self) -> RealArray:
        """How each step moves the population."""
        return -self.steps[:, Z] / 2

    @property
    def unseen_polarisation(self) -> float:
        """The part of its polarisation's variance that three readings allow for rare outcomes."""
        readings = self.counts.readings
        return 0.0 if readings is None else unseen(2 / readings[0].sum())

    @cached_property
    def source(self) -> ErrorSource:
        """Its counts, with a mode for each of ``steps``."""
        roles = np.full(len(self.steps), Role.DESIGN)
        roles[-1] = Role.BOUND
        if self.counts.population is not None:
            roles[Z] = Role.FIXED
        tables = self.counts.tables
        return ErrorSource((*tables, self.parameters) if tables else (), roles)

    def includes(self, older: "PreparedQubit") -> None:
        """Note that its counts are those of an older fit and more."""
        correlation = np.zeros((len(older.steps), len(self.steps)))
        correlation[:-1, :-1] = (self.steps[:-1] @ np.linalg.pinv(older.steps[:-1])).T
        self.source.includes(older.source, correlation)

    def shifts(self, function: Callable[[RealArray], RealArray]) -> tuple[RealArray, RealArray]:
        """Return a function of stacks of parameters at the fit, and how each step moves it."""
        values = function(np.vstack([self.parameters, self.parameters + _SMALL * self.steps]))
        return values[0], (values[1:] - values[0]) / _SMALL


def prepared_states(parameters: RealArray, strings: RealArray) -> RealArray:
    """Return the Bloch vectors that strings ``(count, pulses)`` prepare, as ``(..., count, 3)``."""
    matrices = string_matrices(parameters[..., PULSE], strings)
    return np.einsum("...sab,...b->...sa", matrices, start(parameters))


def to_perfect_probes(parameters: RealArray, duals: RealArray) -> RealArray:
    """Return the matrices that take the frequencies of real Pauli probes to those of perfect ones.

    Args:
        parameters: A qubit's, or a stack of them.
        duals: The estimator for perfect probes, as the Pauli coefficients of their six duals.
    """
    perfect, real = (
        np.insert(prepared_states(values, PAULI_PHASES), 0, 1, axis=-1)
        for values in (PERFECT, parameters)
    )
    return perfect @ np.linalg.inv(duals.T @ real) @ duals.T


def fit(qubits: Sequence[QubitCounts]) -> list[PreparedQubit]:
    """Fit each qubit. Those with the same sequences are fitted together."""
    alike = defaultdict(list)
    for qubit in qubits:
        names = tuple(name for name in qubit.sequences if name != COLLAPSE_CHECK)
        alike[names, qubit.readings is None].append(qubit)
    fitted: dict[QubitCounts, PreparedQubit] = {}
    with serial_blas:
        for (names, _), group in alike.items():
            fitted |= dict(zip(group, _fit_alike(names, group), strict=True))
    found: dict[QubitCounts, tuple[float, float, float]] = {}
    if thrice := [qubit for qubit in qubits if qubit.readings is not None and not qubit.sequences]:
        counts = np.array([qubit.readings for qubit in thrice])
        populations, stderrs, gauges = excitation(counts)
        populations, gauges = within_physical(populations, gauges, first_ones(counts))
        rows = zip(1 - 2 * populations, 2 * stderrs, gauges, strict=True)
        found = dict(zip(thrice, rows, strict=True))
    return [_with_population(fitted[qubit], found.get(qubit)) for qubit in qubits]


def _fit_alike(names: Sequence[str], group: Sequence[QubitCounts]) -> list[PreparedQubit]:
    from scipy.special import chdtrc

    free = _free_parameters(names)
    if not names:
        return [
            PreparedQubit(qubit, PERFECT, np.zeros((len(free) + 1, len(free))), free)
            for qubit in group
        ]
    counts = np.array([[qubit.sequences[name] for name in names] for qubit in group], dtype=float)
    short = [
        k
        for k, name in enumerate(names)
        if len(name.replace("M", "")) <= _SHORT or name.count("M") > 1
    ]
    reads_thrice = bool(free[Z]) and group[0].readings is not None
    free = np.append(free, [True][:reads_thrice]).astype(bool)
    parameters = prior = np.pad(_first_guess(names, counts), ((0, 0), (0, int(reads_thrice))))
    for rows in (short, list(range(len(names)))):
        likelihood = _Likelihood([names[row] for row in rows], counts[:, rows], free)
        parameters, information, squares = likelihood.maximum(parameters, prior)
    freedom = likelihood.cells - int(free.sum())
    p_values = chdtrc(freedom, squares) if freedom > 0 else np.ones(len(group))
    scales = np.where(p_values < _MISFIT, squares / max(freedom, 1), 1) ** 0.5
    steps = np.zeros((len(group), len(free) + 1, len(free)))
    free_block = np.ix_(np.ones(len(group), dtype=bool), free, free)
    steps[free_block] = scales[:, None, None] * _whitened(information[free_block])
    others: Any = [None] * len(group)
    kept = slice(len(PERFECT))
    parameters, steps, free = parameters[:, kept], steps[..., kept], free[kept]
    if free[Z]:
        gauges = _gauges(parameters, steps)
        if reads_thrice:
            steps, others = _with_three_readings(
                parameters, steps, [qubit.readings for qubit in group]
            )
        # A qubit that starts in 1 reads so, which bounds how many do.
        plain = counts[:, names.index("M")]
        raw = plain[:, :2].min(axis=1) / plain.sum(axis=1)
        populations, gauges = within_physical((1 - parameters[:, Z]) / 2, gauges, raw / (1 - raw))
        parameters[:, Z], steps[:, -1, Z] = 1 - 2 * populations, -2 * gauges
    rows_of = zip(
        group, parameters, steps, [free] * len(group), p_values.tolist(), others, strict=True
    )
    return [PreparedQubit(*row) for row in rows_of]


def _with_three_readings(
    parameters: RealArray, steps: RealArray, readings: Sequence[Any]
) -> tuple[RealArray, RealArray]:
    """Take the polarisations from three readings. Return the steps and the ``other_leakage``.

    Two readings tell only ``(1 - ℓ) z²``, and by how much ``ℓ`` favours the record 1.
    """
    populations, stderrs, _ = excitation(np.array(readings))
    twice, thrice = parameters[:, Z].copy(), (1 - 2 * populations).clip(_LEAST_POLARISATION)
    # The step of the polarisation keeps its place.
    steps = np.insert(steps, -1, steps[:, Z], axis=1)
    steps[:, Z] = 0
    shifts = -2 * steps[..., Z] / twice[:, None]
    shifts[:, Z], steps[..., Z] = 4 * stderrs / thrice, 0
    parameters[:, Z], steps[:, Z, Z] = thrice, 2 * stderrs
    kept = (twice / thrice) ** 2
    others = np.column_stack([1 - kept, kept[:, None] * shifts])
    return steps, others * (1 - parameters[:, LEAKAGE, None])


def _whitened(information: RealArray) -> RealArray:
    """Return rows of independent errors. A dead qubit's information is all but singular."""
    values, vectors = np.linalg.eigh(information)
    return vectors.swapaxes(1, 2) / np.sqrt(values.clip(1))[..., None]


def _solved(information: RealArray, score: RealArray) -> RealArray:
    steps = _whitened(information)
    return np.einsum("qep,qe->qp", steps, np.einsum("qep,qp->qe", steps, score))


def _gauges(parameters: RealArray, steps: RealArray) -> RealArray:
    """Return the half-widths which, added to a 95% interval, cover a truth at either edge."""
    widths = gauge_half_width(parameters[:, None] + _SMALL * steps)
    width, shifts = widths[:, -1].clip(1e-12), (widths - widths[:, -1:]) / _SMALL
    z_shifts = -steps[..., Z] / 2
    edges = np.linalg.norm([z_shifts + shifts, z_shifts - shifts], axis=-1).max(axis=0)
    margin = (_AT_THE_EDGE * edges - _TWO_TAILS * np.linalg.norm(z_shifts, axis=-1)).clip(0)
    # Noise alone would give half of all qubits a gauge.
    return (width + margin) * (1 - np.vecdot(shifts, shifts) / width**2).clip(0)


def _free_parameters(names: Sequence[str]) -> np.typing.NDArray[np.bool_]:
    free = np.full(len(PERFECT), bool(names))
    free[Z] = free[FIRST_READING] = free[LEAKAGE] = any(name.count("M") > 1 for name in names)
    free[LEAN] = free[PULSE] = any(len(name.partition("M")[0]) >= _SHORT for name in names)
    return free


def _first_guess(names: Sequence[str], counts: RealArray) -> RealArray:
    """Start from perfect qubits, with each reading's sign: a detector can invert its bits."""
    guess = np.tile(PERFECT, (len(counts), 1))
    for name, place, signs in (
        ("M", AXIS.stop - 1, [1, -1, 0, 0]),
        ("MM", FIRST_READING.start + 1, [1, 1, -1, -1]),
    ):
        if name in names:
            guess[:, place] = np.where(counts[:, names.index(name)] @ signs < 0, -1, 1)
    return guess


class _Likelihood:
    """The multinomial likelihood of some sequences.

    A sequence that reads twice is pooled with its mirror image. That cancels the product of the
    pulse's error and the first reading's tilt, which the model does not have.
    """

    def __init__(
        self, names: Sequence[str], counts: RealArray, free: np.typing.NDArray[np.bool_]
    ) -> None:
        self._names, self._free = names, free
        keys = [min(name, mirrored(name)) if name.count("M") > 1 else name for name in names]
        pools = list(dict.fromkeys(keys))
        member = np.equal.outer(pools, keys).astype(float)
        self._shots = (member @ counts).sum(axis=-1, keepdims=True)
        self._frequencies = member @ counts / self._shots
        self._shares = member * counts.sum(axis=-1)[:, None] / self._shots
        self.cells = sum(2 ** key.count("M") - 1 for key in pools)

    def maximum(self, guess: RealArray, prior: RealArray) -> tuple[RealArray, RealArray, RealArray]:
        """Return each qubit's best parameters by Fisher scoring, their information, and its χ²."""
        size, parameters = guess.shape[1], guess.copy()
        precisions = np.append(_PRECISIONS, 1)[:size]
        information, squares = np.empty((len(guess), size, size)), np.empty(len(guess))
        offsets = _DIFFERENCE * np.vstack([np.zeros(size), np.diag(self._free)])
        moving = np.arange(len(guess))
        for _ in range(_MAX_STEPS):
            here, shots = parameters[moving], self._shots[moving]
            chances = self._shares[moving, None] @ probabilities(
                here[:, None] + offsets, self._names
            )
            # An outcome that the fit all but rules out is given half a count.
            roots = np.sqrt(shots / np.maximum(chances[:, 0], 0.5 / shots))
            residuals = (roots * (self._frequencies[moving] - chances[:, 0])).reshape(len(here), -1)
            slopes = roots[:, None] * (chances[:, 1:] - chances[:, :1]) / _DIFFERENCE
            slopes = slopes.reshape(len(here), size, -1)
            information[moving] = slopes @ slopes.swapaxes(1, 2) + np.diag(precisions)
            score = np.einsum("qpc,qc->qp", slopes, residuals) + precisions * (prior[moving] - here)
            step = _solved(information[moving], score)
            squares[moving] = np.vecdot(residuals, residuals)
            longest = np.abs(step).max(axis=1, keepdims=True)
            parameters[moving] += step * _LONGEST_STEP / np.maximum(longest, _LONGEST_STEP)
            parameters[:, Z] = parameters[:, Z].clip(_LEAST_POLARISATION)
            if not len(moving := moving[np.vecdot(step, score) > _CONVERGED]):
                break
        return parameters, information, squares


def _with_population(
    qubit: PreparedQubit, read: tuple[float, float, float] | None
) -> PreparedQubit:
    """Set the population of a qubit that was not read twice. No other parameter depends on it."""
    counts = qubit.counts
    if counts.population is not None:
        z, stderr, gauge = 1 - 2 * counts.population.value, 2 * counts.population.stderr, 0.0
    elif read is not None:
        z, stderr, gauge = read
    elif counts.copies is not None:
        flipped = string_matrices(qubit.parameters[PULSE], PAULI_PHASES[1])[2, 2]
        z, stderr, gauge = _copied_polarisation(counts.copies, (1 - flipped) / 2)
        population, gauge = map(float, within_physical((1 - z) / 2, gauge, 1))
        z = 1 - 2 * population
    else:
        return qubit
    parameters, steps = qubit.parameters.copy(), qubit.steps.copy()
    parameters[Z], steps[Z, Z], steps[-1, Z] = max(z, _LEAST_POLARISATION), stderr, -2 * gauge
    return replace(qubit, parameters=parameters, steps=steps)


def _copied_polarisation(copies: IntArray, efficiency: float) -> tuple[float, float, float]:
    """Return ``z = c₁ / √(c₀ c₂)``, its standard error, and the population's gauge.

    ``c_n`` is the neighbour's contrast after ``n`` CNOTs (Laflamme, Lin and Mor, arXiv:2203.08114).
    The root takes out a depolarising gate's error, and any other kind stays within the gauge.
    """
    shots = copies.sum(axis=-1)
    means = (copies[..., 0] - copies[..., 1]) / shots
    signs = np.array([[1, -1], [1, -1]]) * np.array([[1, 1], [1, -1], [1, 1]])[..., None]
    contrasts = (signs * means).mean(axis=(1, 2))
    variances = ((1 - means**2 + 2 / shots) / shots).mean(axis=(1, 2)) / 4
    if (contrasts**2 < 25 * variances).any() or contrasts[0] * contrasts[2] < 0:
        # The neighbour is dead, or the gate does not copy.
        return 1.0, 1.0, 0.0
    relative = variances / contrasts**2
    z = abs(contrasts[1]) / np.sqrt(contrasts[0] * contrasts[2]) / efficiency
    loss = max(0.0, 1 - contrasts[2] / contrasts[0])
    gauge = np.sqrt(max(0.0, loss**2 - relative[0] - relative[2])) / 4
    return float(z), float(z * np.sqrt(relative @ [1 / 4, 1, 1 / 4])), float(gauge)
