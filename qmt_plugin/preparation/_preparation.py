"""The errors with which qubits are prepared, and what an experiment is asked to do about them."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Literal, Self, TypeAlias, TypeVar

import numpy as np

from qmt_plugin.base._checks import one_of, qubit_name, whole_number
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._types import CountsDict, Group, Qubit, RealArray
from qmt_plugin.operators._outcomes import outcome_index
from qmt_plugin.preparation._fit import PreparedQubit, QubitCounts, fit
from qmt_plugin.preparation._pulses import QUARTER
from qmt_plugin.preparation._sequences import LEAKAGE, LEAN, PULSE, Z
from qmt_plugin.summaries._result_table import ResultTable
from qmt_plugin.summaries._summary import Summary, Tabulated, counted, first_few, percent, shortened
from qmt_plugin.uncertainty._estimate import Estimate

Truth: TypeAlias = Literal["ideal", "measured", "corrected"]
TRUTHS: dict[Truth, str] = {
    "ideal": "taken as ideal, so its errors count as the detector's",
    "measured": "measured, so its errors are not charged to the detector",
    "corrected": "corrected, so values are those of the circuit started in |0...0>",
}
GIVEN_MEASUREMENT = "Preparation", "not measured, and the measurement is taken as it was given"
# A Mapping is invariant in its keys, so Qubit itself would refuse a dict of ints.
QubitT = TypeVar("QubitT", bound=Qubit)

# How often a sound fit of any number of qubits may be called a misfit.
_FALSE_ALARM = 1e-4
_SEQUENCE = re.compile(r"([0-3]*M){1,2}")


class Preparation(Tabulated):
    """Each qubit's initial excitation, pulse errors and leakage.

    An experiment with ``preparation="measured"`` leaves one in its result's ``preparation``, and
    another experiment can take that in place of measuring again.

    Args:
        populations: Each physical qubit's chance of starting in ``|1>``, as a number or an
            ``Estimate``, for a backend that cannot tell it. An experiment still measures the
            pulses.

    Example:
        >>> preparation = qmt.Preparation({3: qmt.Estimate(0.02, 0.003)})
        >>> print(preparation.populations[3])
        0.0200 ± 0.0030
    """

    def __init__(self, populations: Mapping[QubitT, float | Estimate]) -> None:
        if not isinstance(populations, Mapping) or not populations:
            raise InputError("populations must be a dictionary by qubit, such as {0: 0.02}.")
        given = {qubit_name(q): QubitCounts({}, _population(p, q)) for q, p in populations.items()}
        self._qubits = dict(zip(given, fit(list(given.values())), strict=True))
        self._device: str | None = None
        self._undone = False

    @classmethod
    def from_counts(cls, counts: Mapping[QubitT, Mapping[str, CountsDict]]) -> Self:
        """Fit sequences that were run elsewhere.

        Args:
            counts: For each physical qubit, the counts of each sequence. A digit ``k`` is the pulse
                ``Rz(kπ/2) SX Rz(-kπ/2)`` and ``M`` is a reading, in the order of time. An outcome
                has the first reading rightmost. ``M``, ``00M``, ``MM`` and ``00MM`` are needed,
                and one with pulses between its readings, such as ``M00M``, which shows leakage.
                Without sequences of three pulses or more, the pulses are taken to be perfect.
        """
        if not isinstance(counts, Mapping) or not counts:
            raise InputError("counts must be a dictionary by qubit, such as {0: {'MM': counts}}.")
        tables = {qubit_name(q): _read_sequences(tables, q) for q, tables in counts.items()}
        return cls._fitted(tables)._reported()

    @classmethod
    def _fitted(cls, counts: Mapping[Qubit, QubitCounts], device: str | None = None) -> Self:
        return cls._assembled(dict(zip(counts, fit(list(counts.values())), strict=True)), device)

    @classmethod
    def _assembled(
        cls, qubits: Mapping[Qubit, PreparedQubit], device: str | None, undone: bool = False
    ) -> Self:
        preparation = cls.__new__(cls)
        preparation._qubits, preparation._device, preparation._undone = dict(qubits), device, undone
        return preparation

    @property
    def physical_qubits(self) -> Group:
        """The qubits that it covers."""
        return tuple(self._qubits)

    @property
    def populations(self) -> dict[Qubit, Estimate]:
        """Each qubit's chance of starting in ``|1>``. The error bar leaves out the gauge."""
        return {
            qubit: _estimate(fit.population, fit, fit.population_shifts)
            for qubit, fit in self._qubits.items()
        }

    @property
    def gauges(self) -> dict[Qubit, float]:
        """The half-width to add to each population's interval, which no circuit can narrow."""
        return {qubit: abs(float(fit.population_shifts[-1])) for qubit, fit in self._qubits.items()}

    @property
    def over_rotations(self) -> dict[Qubit, Estimate]:
        """How much too far each qubit's quarter turn goes, as a share of its angle."""
        return self._parameter(PULSE.start, 1 / QUARTER)

    @property
    def leakage(self) -> dict[Qubit, Estimate]:
        """The share of shots that follow no pulse. Only several readings in a row show it."""
        found = self._parameter(LEAKAGE, 1.0)
        for name, qubit in self._qubits.items():
            if (other := qubit.other_leakage) is not None:
                share, shifts = qubit.parameters[LEAKAGE], qubit.steps[:, LEAKAGE]
                found[name] = _estimate(share + other[0], qubit, shifts + other[1:])
        return found

    def corrected(self) -> Self:
        """Return a copy with which shadows and estimators also undo the initial excitation."""
        return self._assembled(self._qubits, self._device, undone=True)

    def _parameter(self, place: int, unit: float) -> dict[Qubit, Estimate]:
        return {
            qubit: _estimate(unit * fit.parameters[place], fit, unit * fit.steps[:, place])
            if fit.is_fitted[place]
            else Estimate(0.0, math.inf, math.inf)
            for qubit, fit in self._qubits.items()
        }

    @property
    def _is_measured(self) -> bool:
        """Whether it holds counts, and not just populations that a user gave."""
        return all(fit.counts.tables for fit in self._qubits.values())

    def _of(self, qubits: Iterable[Qubit]) -> list[PreparedQubit]:
        wanted = list(qubits)
        if missing := [qubit for qubit in wanted if qubit not in self._qubits]:
            raise InputError(
                f"The preparation covers physical qubits {first_few(self.physical_qubits)}, and "
                f"this needs {first_few(missing)} too. Measure or give it for all of them."
            )
        return [self._qubits[qubit] for qubit in wanted]

    def _on(self, qubits: Group) -> Self:
        return self._assembled(dict(zip(qubits, self._of(qubits), strict=True)), self._device)

    def _with(self, newer: "Preparation", *, pooled: bool) -> "Preparation":
        """Return both in one. For a qubit that both cover, pool the counts or take the newer."""
        shared = [qubit for qubit in newer._qubits if qubit in self._qubits and pooled]
        sums = fit([self._qubits[q].counts + newer._qubits[q].counts for q in shared])
        for qubit, pooled_fit in zip(shared, sums, strict=True):
            pooled_fit.includes(self._qubits[qubit])
        qubits = self._qubits | newer._qubits | dict(zip(shared, sums, strict=True))
        return self._assembled(qubits, newer._device)

    def _reported(self) -> Self:
        for doubt in self._doubts():
            warn(doubt)
        return self

    def _doubts(self) -> list[str]:
        doubts = []
        limit = _FALSE_ALARM / len(self._qubits)
        if misfits := [qubit for qubit, fit in self._qubits.items() if fit.p_value < limit]:
            doubts.append(
                f"The model of preparation does not explain the counts of qubits "
                f"{first_few(misfits)}. Their error bars are widened to match, and may still be "
                "too small. The usual causes are drift, crosstalk, and decay during the pulses."
            )
        found, gauges = self.populations, self.gauges
        if impossible := [q for q, p in found.items() if p.value + gauges[q] < -4 * p.stderr]:
            doubts.append(
                f"Qubits {first_few(impossible)} have significantly negative populations, so the "
                "gate or the reading that was to tell them does not act as assumed."
            )
        return doubts

    @cached_property
    def _leans(self) -> dict[Qubit, float]:
        """The angle between the start and Z, for the qubits on which that is significant."""
        leans, limit = {}, -2 * math.log(_FALSE_ALARM / len(self._qubits))
        for qubit, prepared in self._qubits.items():
            lean, steps = prepared.parameters[LEAN], prepared.steps[:, LEAN]
            is_fitted = prepared.is_fitted[LEAN].all()
            if is_fitted and lean @ np.linalg.solve(steps.T @ steps, lean) > limit:
                leans[qubit] = math.atan(np.linalg.norm(lean))
        return leans

    def _lean_doubts(self, stderr: float, qubits: Iterable[Qubit] | None = None) -> list[str]:
        """Return the warning, if any, about starts that lean by more than a state's error bar."""
        used = self._qubits if qubits is None else qubits
        if not (leaning := [qubit for qubit in used if self._leans.get(qubit, 0) > stderr]):
            return []
        return [
            f"Physical qubits {first_few(leaning)} start off the Z axis, by up to "
            f"{max(map(self._leans.__getitem__, leaning)):.2g} rad. That is not undone, and it "
            "turns with the frame in which a circuit is played, so values can be off by as much."
        ]

    def table(self) -> ResultTable:
        """Return each qubit's population, gauge, over-rotation and leakage."""
        names = "Population", "Gauge", "Over-rotation", "Leakage"
        figures: Any = self.populations, self.gauges, self.over_rotations, self.leakage
        columns = {name: list(figure.values()) for name, figure in zip(names, figures, strict=True)}
        return ResultTable({"Qubit": self.physical_qubits, **columns})

    def _summary(self) -> Summary:
        excited = [population.value for population in self.populations.values()]
        worst = self.physical_qubits[int(np.argmax(excited))]
        verdict = f"Qubit {worst!r} starts in 1 in {percent(max(excited))} of shots."
        if len(excited) > 1:
            verdict += f" That is the most, and the median is {percent(float(np.median(excited)))}."
        facts = [("Populations", " and ".join(sorted(set(map(_method, self._qubits.values())))))]
        if self._device is not None:
            facts.append(("Device", self._device))
        note = "Error bars are one standard error. Add the gauge to a population's interval."
        notes = [note, *self._lean_doubts(0.0)]
        if any(fit.is_fitted[Z] and fit.other_leakage is None for fit in self._qubits.values()):
            notes.append(
                "Two readings show only the leakage that reads 1. A quarter of any other counts "
                "as population."
            )
        title = f"Preparation: {counted(len(self._qubits), 'qubit')}"
        rows = shortened(self.table(), "qubit", excited)
        return Summary(title, facts, notes=notes, warnings=self._doubts(), verdict=verdict, **rows)

    def __repr__(self) -> str:
        return f"<Preparation: {counted(len(self._qubits), 'qubit')}>"


PreparationLike: TypeAlias = Truth | Literal["populations"] | Preparation


@dataclass(frozen=True)
class PreparationChoice:
    """What an experiment's ``preparation`` asks for.

    Attributes:
        truth: What the values are to be those of.
        given: An earlier measurement, or a user's populations.
        skips_pulses: Whether only the populations are measured, and the pulses count as perfect.
    """

    truth: Truth = "ideal"
    given: Preparation | None = None
    skips_pulses: bool = False

    @classmethod
    def of(cls, preparation: object, *, has_state: bool) -> Self:
        """Read the argument. Only an experiment on a state has an excitation to undo."""
        if isinstance(preparation, Preparation):
            given = Preparation._assembled(preparation._qubits, preparation._device)
            choice = cls("corrected" if preparation._undone else "measured", given)
        else:
            names = (*TRUTHS, "populations")
            name: Any = one_of(preparation, "preparation, unless it is a Preparation,", names)
            choice = cls("measured", None, True) if name == "populations" else cls(name)
        if choice.truth == "corrected" and not has_state:
            raise InputError(
                "A corrected preparation is for shadows and estimators, which have a circuit whose "
                'start can be undone. To find a detector, give preparation="measured".'
            )
        return choice

    @property
    def is_ideal(self) -> bool:
        """Whether the probes are taken to be perfect."""
        return self.truth == "ideal"

    @property
    def reused(self) -> Preparation | None:
        """The earlier measurement, if that leaves nothing to measure."""
        is_enough = self.given is not None and (self.skips_pulses or self.given._is_measured)
        return self.given if is_enough else None

    def require_same(self, held: Preparation | None, holder: str) -> None:
        """Refuse populations other than those with which a given calibration was taken."""
        if self.given is None or held is None:
            return
        given, kept = self.given.populations, held.populations
        shared = given.keys() & kept.keys()
        if other := [
            q for q in given if q in shared and abs(given[q].value - kept[q].value) > 1e-6
        ]:
            raise InputError(
                f"The {holder} was taken with other populations of qubits {first_few(other)} than "
                f"preparation gives. Leave the {holder} out, or give its own preparation."
            )

    def facts(self) -> dict[str, Any]:
        """Return what a checkpoint must agree on. Earlier releases wrote nothing of it."""
        given = self.given and {q: p.value for q, p in self.given.populations.items()}
        return {
            "preparation": None if self.is_ideal else self.truth,
            **({"pulses": "ideal"} if self.skips_pulses else {}),
            "populations": given and [list(given), np.array(list(given.values()))],
        }


def truth_of(preparation: Preparation | None, corrected: bool = False) -> Truth:
    """Return which truth a result reports."""
    return "ideal" if preparation is None else "corrected" if corrected else "measured"


def truth_fact(preparation: Preparation | None, corrected: bool = False) -> tuple[str, str]:
    """Return the line of a summary that says which truth it reports."""
    return "Preparation", TRUTHS[truth_of(preparation, corrected)]


def _estimate(value: float, qubit: PreparedQubit, shifts: RealArray) -> Estimate:
    """Return one of a qubit's figures, whose error bar leaves out the gauge."""
    stderr = float(np.linalg.norm(shifts[:-1]))
    return Estimate._shifted(value, stderr, stderr, {qubit.source: np.append(shifts[:-1], 0)})


def _method(qubit: PreparedQubit) -> str:
    if qubit.is_fitted[Z] or qubit.counts.readings is not None:
        return f"from {'two' if qubit.counts.readings is None else 'three'} readings in a row"
    return "as given" if qubit.counts.copies is None else "from CNOTs onto a neighbour"


def _population(given: object, qubit: object) -> Estimate:
    found = Estimate(float(given), 0.0) if isinstance(given, Real) else given
    is_sound = isinstance(found, Estimate) and 0 <= found.stderr < math.inf
    if (
        not isinstance(found, Estimate)
        or not is_sound
        or not -4 * found.stderr <= found.value <= 0.45
    ):
        raise InputError(
            f"The population of qubit {qubit!r} is {given!r}; give its chance of starting in |1>, "
            "from 0 to 0.45, as a number or an Estimate."
        )
    return found


def _read_sequences(tables: object, qubit: object) -> QubitCounts:
    needed = ("M", "00M", "MM", "00MM")
    names = set(map(str, tables)) if isinstance(tables, Mapping) else set()
    is_enough = set(needed) <= names and any(re.search("M[0-3]+M", name) for name in names)
    if not isinstance(tables, Mapping) or not is_enough:
        raise InputError(
            f"Qubit {qubit!r} needs the counts of at least {', '.join(needed)}, and of a sequence "
            "with pulses between its readings, such as M00M."
        )
    sequences = {}
    for name, counts in tables.items():
        if not (
            isinstance(name, str) and _SEQUENCE.fullmatch(name) and isinstance(counts, Mapping)
        ):
            raise InputError(
                f"The sequence {name!r} must be digits from 0 to 3 with one or two M, of which one "
                "comes last, and have a dictionary of counts."
            )
        readings = name.count("M")
        sequences[name] = row = np.zeros(4, dtype=np.int64)
        for key, count in counts.items():
            index = outcome_index(key, readings)
            column = index if readings == 1 else 2 * (index & 1) + (index >> 1)
            row[column] += whole_number(count, f"The count of {key!r}", minimum=0, maximum=10**15)
        if not row.any():
            raise InputError(
                f"The sequence {name!r} of qubit {qubit!r} has no shots; leave it out."
            )
    return QubitCounts(sequences)
