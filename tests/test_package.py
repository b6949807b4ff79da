import doctest
import importlib
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import qmt_plugin as qmt
from qmt_plugin.base._extras import require

ROOT = Path(__file__).parents[1]


def name(path):
    return path.relative_to(ROOT).as_posix()


def test_import_loads_nothing_heavy():
    heavy = {"qiskit", "qiskit_aer", "qibo", "qibolab", "cvxpy", "matplotlib", "scipy", "numba"}
    code = "import sys, qmt_plugin; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert not heavy & set(loaded.stdout.decode().split())


def test_every_exported_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (qmt, qmt.povms, qmt.probes, qmt.duals, qmt.qibo, qmt.qiskit):
        for export in module.__all__:
            assert getattr(module, export).__doc__
            assert re.search(rf"[`.]{export}\b", reference), export


def test_missing_extra_names_the_install_command():
    with pytest.raises(qmt.MissingExtraError, match=r"pip install \"qmt-plugin\[qibo\]\""):
        require("qibo_that_is_absent", "qibo")


@pytest.mark.parametrize(
    "source",
    [path for path in sorted((ROOT / "qmt_plugin").rglob("*.py")) if b">>>" in path.read_bytes()],
    ids=name,
)
def test_docstring_examples(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dotted = name(source).removesuffix(".py").removesuffix("/__init__").replace("/", ".")
    if ".qibo" in dotted:
        import qibo  # noqa: F401  # Skips the test where Qibo cannot be installed.
    module = importlib.import_module(dotted)
    assert doctest.testmod(module, extraglobs={"qmt": qmt}).failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=name)
def test_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
