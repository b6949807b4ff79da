"""One self-contained HTML page about a result."""

import base64
import io
from importlib.metadata import version
from typing import Any

from jinja2 import Template

from qmt_plugin._files import FilePath, require_writable, write_atomically
from qmt_plugin._printable import printable
from qmt_plugin._provenance import provenance
from qmt_plugin._summary import Summarised, Summary
from qmt_plugin.plots._plot import Plottable, plot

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
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 64rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.15rem; margin-top: 2rem; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #dde2e8; text-align: right; }
.qmt-warning { background: #fff3d6; border-left: 4px solid #d98e00; padding: .6rem 1rem; }
.qmt-summary > p:first-child { font-size: 1.5rem; }
img { max-width: 100%; }
</style>
</head>
<body>
{{ body | safe }}
<h2>Figures</h2>
<img alt="Figure: {{ summary.title }}" src="data:image/png;base64,{{ image }}">
<h2>Provenance</h2>
<table>
{% for name, value in origin.items() %}
<tr><th style="text-align:left">{{ name }}</th><td style="text-align:left">{{ value }}</td></tr>
{% endfor %}
</table>
</body>
</html>
"""
_HEADINGS = {"library": "Fitted with qmt-plugin", "time": "Fitted at"}


def report(obj: Plottable, path: FilePath) -> None:
    """Write a result's summary, warnings, figures and provenance as one HTML page.

    The page loads nothing from elsewhere and holds no script, so it can be sent or archived.

    Args:
        obj: Anything that ``plot`` draws.
        path: The file, which is replaced in one step.
    """
    require_writable(path)
    image = io.BytesIO()
    plot(obj).savefig(image, format="png", dpi=120)
    summary = obj._summary() if isinstance(obj, Summarised) else _plain_summary(obj)
    page = Template(_PAGE, autoescape=True, trim_blocks=True).render(
        summary=summary,
        body=summary.html(),
        image=base64.b64encode(image.getvalue()).decode(),
        origin={printable(name): printable(value) for name, value in _origin(obj).items()},
    )
    write_atomically(path, page.encode(errors="replace"))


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
