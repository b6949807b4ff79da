"""A device's calibrations over time."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Qubit, RealArray
from qmt_plugin.detectors._cluster import ROUNDING
from qmt_plugin.readout._drift import holm
from qmt_plugin.readout._figures import Figure, shared_figures
from qmt_plugin.readout._model import SIGNIFICANCE, ReadoutModel
from qmt_plugin.summaries._result_table import ResultTable
from qmt_plugin.summaries._summary import Summary, Tabulated, counted, first_few, shortened
from qmt_plugin.uncertainty._allowances import variances_if_equal


class ReadoutHistory(Tabulated):
    """A series of models, in the order of their times if they all have one.

    Attributes:
        models: Those.
        times: Theirs, or their numbers from 1.
        figures: For each qubit and name, a row of ``Figure`` for each model. NaN is not known.
    """

    def __init__(self, models: Sequence[Any]) -> None:
        kinds = {type(model).__name__ for model in models if not isinstance(model, ReadoutModel)}
        if kinds or not models:
            found = f"a {first_few(sorted(kinds))}" if kinds else "nothing"
            raise InputError(f"This series holds {found}; give one ReadoutModel or more.")
        self._are_dated = all(model.time is not None for model in models)
        # A time without a zone is taken to be local.
        self.models = sorted(
            models, key=lambda model: model.time.timestamp() if self._are_dated else 0
        )
        self.times: list[Any] = [
            model.time if self._are_dated else number for number, model in enumerate(self.models, 1)
        ]
        detectors, others, self._remarks = shared_figures(self.models)
        self.figures = defaultdict[Qubit, dict[str, RealArray]](dict)
        for number, (by_qubit, further) in enumerate(zip(detectors, others, strict=True)):
            found_now = {}
            for qubit, detector in by_qubit.items():
                for place, name in enumerate(("P(1|0)", "P(0|1)")):
                    found_now[qubit, name] = Figure(
                        detector.flips[place], detector.variances[place] ** 0.5
                    )
                # The size of a tilt is biased by noise, and its two components are not.
                for place, name in enumerate(
                    "XY" if detector.knows_tilt and not detector.dead else ""
                ):
                    tilt = np.array([detector.axis[place], detector.axis_variances[place] ** 0.5])
                    found_now[qubit, f"Tilt towards {name}"] = Figure(
                        *tilt / np.linalg.norm(detector.axis)
                    )
            for (qubit, name), figure in (found_now | further).items():
                empty = np.full((len(models), len(figure)), np.nan)
                self.figures[qubit].setdefault(name, empty)[number] = figure

    @cached_property
    def evidence(self) -> dict[Qubit, dict[str, tuple[float, float]]]:
        """For each figure, the p-value of its being constant, and its range in error bars."""
        return {
            q: {name: _tested(rows) for name, rows in by_name.items()}
            for q, by_name in self.figures.items()
        }

    @cached_property
    def leading(self) -> dict[Qubit, str]:
        """Each qubit's figure that moved most clearly."""
        return {
            q: min(tests, key=lambda name: (tests[name][0], -tests[name][1]))
            for q, tests in self.evidence.items()
        }

    @cached_property
    def p_values(self) -> dict[Qubit, float]:
        """That of no change for each qubit, by Holm's method. Those that moved most come first."""
        best = {q: self.evidence[q][name] for q, name in self.leading.items()}
        found = holm({q: p * len(self.evidence[q]) for q, (p, _) in best.items()})
        order = sorted(found, key=lambda q: (0, -best[q][1]) if found[q] < SIGNIFICANCE else (1, 0))
        steady = [qubit for qubit in self.figures if found[qubit] >= SIGNIFICANCE]
        return {qubit: found[qubit] for qubit in [*order[: len(found) - len(steady)], *steady]}

    @property
    def moved(self) -> list[Qubit]:
        """The qubits that changed by more than their error bars explain, the most first."""
        return [qubit for qubit, p in self.p_values.items() if p < SIGNIFICANCE]

    def table(self) -> ResultTable:
        """Return each qubit's figure that moved most clearly."""
        names = [self.leading[qubit] for qubit in self.p_values]
        rows = [self.figures[q][name] for q, name in zip(self.p_values, names, strict=True)]
        values = [series[~np.isnan(series[:, 0]), 0].tolist() for series in rows]
        picks: dict[str, Any] = {
            "First": lambda series: series[0],
            "Last": lambda series: series[-1],
            "Least": min,
            "Most": max,
        }
        columns = {heading: [*map(pick, values)] for heading, pick in picks.items()}
        return ResultTable(
            {
                "Qubit": [*self.p_values],
                "Figure": names,
                **columns,
                "p-value": [*self.p_values.values()],
            }
        )

    def _summary(self) -> Summary:
        backends = list(dict.fromkeys(model.backend for model in self.models if model.backend))
        facts = [("Models", f"{len(self.models):,}"), ("Qubits", f"{len(self.figures):,}")]
        if backends:
            facts += [("Backend", ", ".join(backends))]
        if self._are_dated:
            ends = (time.isoformat(" ", "minutes") for time in (self.times[0], self.times[-1]))
            facts.append(("Time", " to ".join(ends)))
        moved = self.moved
        return Summary(
            f"Readout over time: {counted(len(moved), 'qubit')} moved",
            facts,
            notes=[
                "A qubit has moved if a figure varies more than its error bars explain.",
                *self._remarks,
            ],
            warnings=["These models name different backends."] if len(backends) > 1 else [],
            verdict=f"The largest changes are on qubits {first_few(moved)}." if moved else "",
            **shortened(self.table()._chosen(range(len(moved))), "qubit"),
        )


def _tested(rows: RealArray) -> tuple[float, float]:
    """Return the p-value of a constant, and the range of the values over their typical error."""
    from scipy.special import chdtrc

    values, errors, gauges = rows[~np.isnan(rows[:, 0])].T
    typical = np.median(errors) + ROUNDING
    weights = 1 / (variances_if_equal(values, errors**2) + ROUNDING**2)
    deviations = (np.abs(values - np.average(values, weights=weights)) - gauges).clip(0)
    p_value = chdtrc(len(values) - 1, weights @ deviations**2) if len(values) > 1 else 1.0
    return float(p_value), float(np.ptp(values) / typical)
