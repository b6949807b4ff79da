"""One self-contained HTML page about a result."""

import base64
import io
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any

from jinja2 import Template

from qmt_plugin.base._files import FilePath, require_writable, write_atomically
from qmt_plugin.base._printable import printable
from qmt_plugin.base._provenance import provenance
from qmt_plugin.plots._panel import Panel, figure_of
from qmt_plugin.plots._plot import Plottable, as_result, panels_of
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.summaries._summary import Summarised, Summary, Tabulated

_PAGE = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{{ summary.title }}</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 52rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin-top: 2rem; }
table { border-collapse: collapse; margin: 1.5rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #dde2e8; text-align: right; }
th { overflow-wrap: break-word; }
summary { cursor: pointer; font-weight: bold; }
.qmt-warning { background: #fff3d6; border-left: 4px solid #d98e00; padding: .6rem 1rem; }
.qmt-title { font-size: 1.5rem; margin-bottom: 0; }
img { display: block; width: 100%; margin: 1.5rem 0; }
@media (max-width: 40rem) { table { font-size: 11px; } th, td { padding: .2rem; } }
</style>
</head>
<body>
{{ body | safe }}
{% if whole %}
<details><summary>All {{ whole | length }} rows</summary>{{ whole._repr_html_() | safe }}</details>
{% endif %}
<h2>Provenance</h2>
<table>
{% for name, value in origin.items() %}
<tr><th style="text-align:left">{{ name }}</th><td style="text-align:left">{{ value }}</td></tr>
{% endfor %}
</table>
</body>
</html>
"""
_IMAGE = '<img alt="{{ title }}" src="data:image/png;base64,{{ image }}">'
_HEADINGS = {"library": "Fitted with qmt-plugin", "time": "Fitted at"}


def report(obj: Plottable | Sequence[ReadoutModel], path: FilePath) -> None:
    """Write a result's summary, warnings, figures and provenance as one HTML page.

    The page loads nothing from elsewhere and holds no script, so it can be sent or archived.

    Args:
        obj: Anything that ``plot`` draws.
        path: The file, which is replaced in one step.

    Example:
        >>> qmt.report(qmt.povms.sic(2), "sic.html")
    """
    require_writable(path)
    result = as_result(obj)
    figures = "\n".join(map(_image, panels_of(result)))
    summary = result._summary() if isinstance(result, Summarised) else _plain_summary(result)
    page = Template(_PAGE, autoescape=True, trim_blocks=True).render(
        summary=summary,
        body=replace(
            summary, omission=summary.omission.replace(".table() has all", "all are below")
        ).html(figures),
        whole=result.table() if isinstance(result, Tabulated) and summary.omission else None,
        origin={printable(name): printable(value) for name, value in _origin(result).items()},
    )
    write_atomically(path, page.encode(errors="replace"))


def _image(panel: Panel) -> str:
    image = io.BytesIO()
    figure_of([panel]).savefig(image, format="png", dpi=150)
    encoded = base64.b64encode(image.getvalue()).decode()
    return Template(_IMAGE, autoescape=True).render(title=printable(panel.title), image=encoded)


def _plain_summary(obj: object) -> Summary:
    size = f"{len(obj):,} outcomes" if isinstance(obj, dict) else repr(obj).strip("<>")
    return Summary(type(obj).__name__, [("Content", size)])


def _origin(obj: Any) -> dict[str, object]:
    recorded = getattr(obj, "provenance", {})
    origin = {_HEADINGS.get(key, str(key).capitalize()): value for key, value in recorded.items()}
    source = getattr(obj, "calibration", None) or obj
    for name, heading in (("backend", "Backend"), ("time", "Measured at")):
        if value := getattr(source, name, None):
            origin[heading] = value
    now = provenance()
    tools = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "qiskit"))
    return origin | {
        "Report written": f"{now['time']}, by qmt-plugin {now['library']} with {tools}"
    }
