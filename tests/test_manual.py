"""The manual's code runs, and prints what the manual shows."""

import doctest
import inspect

import pytest
from manual import BLOCK, NEEDS, PAGES, ROOT, agrees, outputs

import qmt_plugin as qmt


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
@pytest.mark.slow
def test_a_page_shows_what_its_code_prints(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    for package in NEEDS.findall(text):
        pytest.importorskip(package)
    monkeypatch.chdir(tmp_path)
    for (_, code, shown), found in zip(BLOCK.findall(text), outputs(page), strict=True):
        assert agrees(found, shown), f"{code}\nprints\n{found}\nRun python tests/manual.py {page}"


def test_outputs_agree_only_up_to_rounding():
    shown = "qubit 3: 0.120 ± 0.004 in 1,000 shots at 2026-01-02 03:04:05+00:00"
    assert agrees(shown.replace("0.120", "0.121").replace("2026", "2027"), shown)
    for old, new in (
        ("0.120", "0.123"),
        ("qubit 3", "qubit 4"),
        ("shots", "runs"),
        (" 0.1", " -0.1"),
    ):
        assert not agrees(shown.replace(old, new), shown)


def test_every_public_class_and_function_has_an_example():
    modules = qmt, qmt.povms, qmt.probes, qmt.duals, qmt.qibo, qmt.qiskit
    exports = (getattr(module, name) for module in modules for name in module.__all__)
    parser = doctest.DocTestParser()
    assert not [
        export.__name__
        for export in exports
        if not inspect.ismodule(export) and not parser.get_examples(export.__doc__)
    ]
