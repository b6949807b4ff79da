"""Typesets the formulas as MathML at build time, so that they need no script or network."""

import html
import re
from importlib.resources import files as package_files
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_FONT = "STIXTwoMath-Regular.ttf"


def on_files(files: Files, config: Any) -> Files:
    """Add a font for mathematics, which many systems lack."""
    font = str(package_files("ziamath") / "fonts" / _FONT)
    files.append(File.generated(config, f"assets/{_FONT}", abs_src_path=font))
    return files


def on_page_content(content: str, **_: Any) -> str:
    """Replace each formula's LaTeX."""
    return _FORMULA.sub(_typeset, content)


def _typeset(found: re.Match[str]) -> str:
    latex = html.unescape(found[2]).strip()
    if found[1] == "span":
        return convert(_upright(latex))
    # Formulas that stand side by side go on lines of their own where the screen is narrow.
    parts = (convert(_upright(part), display="block") for part in latex.split(r"\qquad"))
    return f'<div class="formulas">{"".join(parts)}</div>'


def _upright(latex: str) -> str:
    """Space the names of operators, and keep the bars of kets and norms at their own size."""
    latex = re.sub(r"\\operatorname\{(\w+)\}(?![\\(\[_])", r"\\operatorname{\1}\\,", latex)
    return re.sub(r"(?<!left)\\lVert|(?<!right)\\rVert", r"\\|", latex)
