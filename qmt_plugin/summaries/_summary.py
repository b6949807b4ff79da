"""Short accounts of results, as text and as HTML."""

import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._printable import printable
from qmt_plugin.summaries._result_table import ResultTable

_WIDTH = 88
_MOST_ROWS = 8
_HTML = """\
<div class="qmt-summary">
<p class="qmt-title"><strong>{{ summary.title }}</strong></p>
{% if summary.verdict %}<p>{{ summary.verdict }}</p>{% endif %}
{% for warning in summary.warnings %}
<p class="qmt-warning"><strong>Warning:</strong> {{ warning }}</p>
{% endfor %}
{% if summary.advice %}<p><strong>Next:</strong> {{ summary.advice }}</p>{% endif %}
{{ figures | safe }}
{% if summary.table %}{{ summary.table._repr_html_() | safe }}{% endif %}
{% if summary.omission %}<p><em>{{ summary.omission }}</em></p>{% endif %}
<table>
{% for name, value in summary.facts %}
<tr><th style="text-align:left">{{ name }}</th><td style="text-align:left">{{ value }}</td></tr>
{% endfor %}
</table>
{% for note in summary.notes %}<p><em>{{ note }}</em></p>{% endfor %}
</div>"""


@dataclass(frozen=True)
class Summary:
    """What a reader needs first, on one screen.

    Attributes:
        title: What the result is.
        facts: Named figures.
        table: The rows that matter most.
        notes: What is always true of such figures.
        warnings: What is wrong with these.
        verdict: The answer, in a sentence or two.
        advice: What to do next.
        omission: What the table leaves out.
    """

    title: str
    facts: Sequence[tuple[str, str]]
    table: ResultTable | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    verdict: str = ""
    advice: str = ""
    omission: str = ""

    def __post_init__(self) -> None:
        # Before the layout, so that columns are as wide as what is shown.
        vars(self).update(
            {name: printable(getattr(self, name)) for name in ("title", "verdict", "advice")},
            facts=[(printable(name), printable(value)) for name, value in self.facts],
            notes=list(map(printable, self.notes)),
            warnings=list(map(printable, self.warnings)),
        )

    def text(self) -> str:
        """Lay the summary out for a terminal."""
        lead = [self.verdict, *(f"Warning: {warning}" for warning in self.warnings)]
        lead.append(self.advice and f"Next: {self.advice}")
        names = max(len(name) for name, _ in self.facts)
        facts = [_filled(value, f"  {name:<{names}}  ") for name, value in self.facts]
        table = [f"  {line}" for line in f"{self.table}\n{self.omission}".splitlines()]
        parts = [
            [self.title, *map(_filled, filter(None, lead))],
            table if self.table else [],
            facts,
            [_filled(" ".join(self.notes))] if self.notes else [],
        ]
        if len(parts[0]) == 1 and not self.table:
            parts[0] += parts.pop(2)
        return "\n\n".join("\n".join(part) for part in parts if part)

    def html(self, figures: str = "") -> str:
        """Lay the summary out for a notebook, around any figures' HTML. Labels stay text."""
        from jinja2 import Template

        template = Template(_HTML, autoescape=True, trim_blocks=True)
        return template.render(summary=self, figures=figures)


class Summarised(ABC):
    """A result that prints, and shows in notebooks, as its summary."""

    @abstractmethod
    def _summary(self) -> Summary: ...

    def __str__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


class Tabulated(Summarised):
    """A result whose summary shows a few rows of a table."""

    @abstractmethod
    def table(self) -> ResultTable:
        """Return all rows, of which the summary shows a few."""


def shortened(table: ResultTable, noun: str, badness: ArrayLike | None = None) -> dict[str, Any]:
    """Return a summary's ``table`` and ``omission``: the worst rows, or else the first."""
    if len(table) <= _MOST_ROWS:
        return {"table": table}
    order = (
        np.arange(len(table))
        if badness is None
        else np.argsort(-np.asarray(badness), kind="stable")
    )
    which = "first" if badness is None else "worst"
    omission = (
        f"These are the {which} {_MOST_ROWS} of {counted(len(table), noun)}; .table() has all."
    )
    return {"table": table._chosen(order[:_MOST_ROWS].tolist()), "omission": omission}


def _filled(text: str, lead: str = "") -> str:
    indent = " " * len(lead)
    wrapper = textwrap.TextWrapper(
        _WIDTH, lead, indent, break_long_words=False, break_on_hyphens=False
    )
    return wrapper.fill(text)


def counted(number: int, noun: str) -> str:
    """Return a phrase such as ``"1 qubit"`` or ``"1,296 probes"``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_few(items: Sequence[object], most: int = 8) -> str:
    """Write the first few of some qubits or pairs."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(repr, items[:most])) + rest


def qubits_are(qubits: Sequence[object]) -> str:
    """Begin a sentence, as in ``"Qubit 3 is"`` or ``"Qubits 3, 5 are"``."""
    return f"Qubit {qubits[0]!r} is" if len(qubits) == 1 else f"Qubits {first_few(qubits)} are"


def percent(share: float) -> str:
    """Write a probability to two digits, and to no less than a hundredth of a percent."""
    return f"{round(float(f'{100 * max(share, 0):.2g}'), 2):g}%"


def misreads(state: int, chance: float) -> str:
    """Say how often a qubit gives the wrong bit."""
    return f"reads {state} as {1 - state} in {percent(chance)} of shots"


def rounded_up(bound: float) -> str:
    """Write a positive bound to three digits, never making it look tighter than it is."""
    decimals = max(0, 2 - math.floor(math.log10(bound)))
    return f"{math.ceil(bound * 10**decimals) / 10**decimals:.{decimals}f}"
