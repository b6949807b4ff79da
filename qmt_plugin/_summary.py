"""Short accounts of results, as text and as HTML."""

import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from qmt_plugin._printable import printable

_WIDTH = 88
_HTML = """\
<div class="qmt-summary">
<p><strong>{{ summary.title }}</strong></p>
{% for warning in summary.warnings %}
<p class="qmt-warning"><strong>Warning:</strong> {{ warning }}</p>
{% endfor %}
<table>
{% for name, value in summary.facts %}
<tr><th style="text-align:left">{{ name }}</th><td style="text-align:left">{{ value }}</td></tr>
{% endfor %}
</table>
{% if summary.table %}
<table>
<tr>{% for cell in summary.table[0] %}<th>{{ cell }}</th>{% endfor %}</tr>
{% for row in summary.table[1:] %}
<tr>{% for cell in row %}<td>{{ cell }}</td>{% endfor %}</tr>
{% endfor %}
</table>
{% endif %}
{% for note in summary.notes %}<p><em>{{ note }}</em></p>{% endfor %}
</div>"""


@dataclass(frozen=True)
class Summary:
    """A title, named figures, a table whose first row is its header, notes and warnings."""

    title: str
    facts: Sequence[tuple[str, str]]
    table: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        # Before the layout, so that columns are as wide as what is shown.
        vars(self).update(
            title=printable(self.title),
            facts=[(printable(name), printable(value)) for name, value in self.facts],
            table=[list(map(printable, row)) for row in self.table],
            notes=list(map(printable, self.notes)),
            warnings=list(map(printable, self.warnings)),
        )

    def text(self) -> str:
        """Lay the summary out for a terminal."""
        names = max(len(name) for name, _ in self.facts)
        lines = [self.title, *(f"  {name:<{names}}  {value}" for name, value in self.facts)]
        if self.table:
            widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
            lines += ["", *("  " + "  ".join(map(str.rjust, row, widths)) for row in self.table)]
        if remarks := [*(f"Warning: {warning}" for warning in self.warnings), *self.notes]:
            lines += ["", *(textwrap.fill(remark, _WIDTH) for remark in remarks)]
        return "\n".join(lines)

    def html(self) -> str:
        """Lay the summary out for a notebook. Users' labels stay text."""
        from jinja2 import Template

        return Template(_HTML, autoescape=True, trim_blocks=True).render(summary=self)


class Summarised(ABC):
    """A result that prints, and shows in notebooks, as its summary."""

    @abstractmethod
    def _summary(self) -> Summary: ...

    def __str__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def counted(number: int, noun: str) -> str:
    """Return a phrase such as ``"1 qubit"`` or ``"1,296 probes"``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_few(items: Sequence[object], most: int = 8) -> str:
    """Write the first few of some qubits or pairs."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(repr, items[:most])) + rest


def rounded_up(bound: float) -> str:
    """Write a positive bound to three digits, never making it look tighter than it is."""
    decimals = max(0, 2 - math.floor(math.log10(bound)))
    return f"{math.ceil(bound * 10**decimals) / 10**decimals:.{decimals}f}"
