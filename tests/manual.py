"""Runs the code of the manual. As a script, it rewrites the outputs and figures of some pages.

An ``output`` block holds what the ``python`` or ``console`` block before it prints. A figure that a
page saves belongs in ``docs/images``, if the page shows it.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import qmt_plugin as qmt
from qmt_plugin.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```\n(?:\n```output\n(.*?)^```\n)?", re.S | re.M)
NEEDS = re.compile(r"<!-- needs (\w+) -->")
_NUMBER = re.compile(r"-?\d+(?:,\d{3})*\.?\d*(?:e[-+]?\d+)?")
_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T][\d:.+]+")


def outputs(page):
    """Run a page's blocks in order, and return what each prints, with the library's warnings."""
    names, printed = {"__name__": "__main__"}, []
    for kind, code, _ in BLOCK.findall(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as text, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", qmt.QMTWarning)
            warnings.showwarning = lambda message, *_: sys.stdout.write(f"QMTWarning: {message}\n")
            if kind == "python":
                exec(compile(code, page.name, "exec"), names)
            for line in code.splitlines() if kind == "console" else ():
                assert main(shlex.split(line.removeprefix("$ qmt "))) == 0, line
        printed.append("".join(line.rstrip() + "\n" for line in text.getvalue().splitlines()))
    plt.close("all")
    return printed


def agrees(found, shown):
    """The words must be the same. Numbers may differ in their last digit, as machines round."""
    found, shown = (_TIME.sub("", text) for text in (found, shown))
    if _NUMBER.sub("#", found).split() != _NUMBER.sub("#", shown).split():
        return False
    for new, old in zip(_NUMBER.findall(found), _NUMBER.findall(shown), strict=True):
        digits, _, exponent = old.partition("e")
        last = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        if abs(float(new.replace(",", "")) - float(old.replace(",", ""))) > 1.5 * last * (
            "." in old
        ):
            return False
    return True


def refresh(page):
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        printed = iter(outputs(page))
        for image in Path().glob("*.png"):
            if f"images/{image.name}" in text:
                shutil.copy(image, ROOT / "docs" / "images")

    def with_output(block):
        if agrees(found := next(printed), block[3] or ""):
            return block[0]
        return f"```{block[1]}\n{block[2]}```\n" + (f"\n```output\n{found}```\n" if found else "")

    page.write_text(BLOCK.sub(with_output, text), encoding="utf-8")


if __name__ == "__main__":
    for one in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if sys.argv[1:] or not NEEDS.search(one.read_text(encoding="utf-8")):
            refresh(one)
