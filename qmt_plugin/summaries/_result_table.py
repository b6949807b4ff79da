"""The rows of a result, as text, as HTML and as a data frame."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qmt_plugin.base._printable import printable
from qmt_plugin.uncertainty._estimate import Estimate
from qmt_plugin.uncertainty._interval import Interval

if TYPE_CHECKING:
    import pandas as pd

_HTML = """\
<table>
<tr>{% for cell in rows[0] %}<th>{{ cell }}</th>{% endfor %}</tr>
{% for row in rows[1:] %}
<tr>{% for cell in row %}<td>{{ cell }}</td>{% endfor %}</tr>
{% endfor %}
</table>"""


class ResultTable:
    """All rows of a result, from its ``table()``. It prints in full, and shows in notebooks.

    Args:
        columns: The cells under each heading: text, numbers, estimates or intervals.

    Example:
        >>> model = qmt.ReadoutModel.from_assignment({4: [[0.9, 0.2], [0.1, 0.8]]})
        >>> print(model.table())
        Qubit  P(1|0)  P(0|1)  Remarks
            4  0.1000  0.2000     poor
        >>> model.table().to_frame()["P(0|1)"].round(2).tolist()
        [0.2]
    """

    def __init__(self, columns: Mapping[str, Sequence[Any]]) -> None:
        self._columns = {name: list(cells) for name, cells in columns.items()}

    def to_frame(self) -> "pd.DataFrame":
        """Return a pandas data frame of unrounded numbers, with NaN for what is not known.

        An estimate's error is in a further column, whose name ends in ``stderr``. The ends of an
        interval are in ``low`` and ``high``.
        """
        import pandas as pd

        plain = {}
        for name, cells in self._columns.items():
            if cells and isinstance(cells[0], Estimate | Interval):
                plain[name] = [float(cell.value) for cell in cells]
                for part in ("stderr",) if isinstance(cells[0], Estimate) else ("low", "high"):
                    plain[f"{name} {part}"] = [float(getattr(cell, part)) for cell in cells]
            else:
                plain[name] = cells
        return pd.DataFrame(plain)

    def __len__(self) -> int:
        return len(next(iter(self._columns.values()), ()))

    def _chosen(self, rows: Sequence[int], columns: int | None = None) -> "ResultTable":
        kept = list(self._columns.items())[:columns]
        return ResultTable({name: [cells[row] for row in rows] for name, cells in kept})

    def _texts(self) -> list[list[str]]:
        """Return the heading and the rows, without the columns that are blank throughout."""
        columns = [
            [name, *(f"{cell:.2g}" if name == "p-value" else _text(cell) for cell in cells)]
            for name, cells in self._columns.items()
        ]
        filled = (column for column in columns if set(column[1:]) - {"", "-"} or not len(self))
        return [list(map(printable, row)) for row in zip(*filled, strict=True)]

    def __repr__(self) -> str:
        rows = self._texts()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)

    def _repr_html_(self) -> str:
        from jinja2 import Template

        return Template(_HTML, autoescape=True, trim_blocks=True).render(rows=self._texts())


def _text(cell: object) -> str:
    if isinstance(cell, Estimate):
        is_known = math.isfinite(cell.value + cell.stderr)
        return "-" if not is_known else str(cell) if cell.stderr else _text(cell.value)
    if isinstance(cell, float | np.floating):
        return "-" if math.isnan(cell) else f"{cell:.4f}"
    return "-" if cell is None else str(cell)
