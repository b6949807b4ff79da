"""The hardware guides, followed to the letter on their stand-ins."""

import re
from pathlib import Path

import numpy as np
import pytest
from fake_service import ibm_backend

GUIDES = Path(__file__).parents[1] / "docs" / "how-to"


def blocks(name):
    return re.findall(r"```python\n(.*?)```", (GUIDES / name).read_text(encoding="utf-8"), re.S)


def followed(code, **names):
    exec("\n".join(code), names)
    return names


@pytest.fixture(autouse=True)
def _in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def test_the_ibm_guide_gives_the_true_values_for_the_costs_that_it_names():
    backend, api = ibm_backend("kingston", faulty_qubits=[77])
    with pytest.warns(UserWarning, match="left out: 77"):
        found = followed(blocks("ibm.md")[1:], backend=backend)
    assert [job.executions for job in api.jobs] == [32_000, 24_000, 4000]
    assert [round(job.seconds) for job in api.jobs[:2]] == [13, 10]
    fidelity = np.prod(1 - api.flips[[3, 4]].mean(axis=1))
    assert found["result"].assignment_fidelity == pytest.approx(fidelity, abs=0.02)
    assert abs(found["parity"].value - 1) < 4 * found["parity"].stderr


@pytest.mark.slow
def test_the_ibm_rehearsal_gives_a_parity_of_one_less_the_gate_errors():
    assert followed(blocks("ibm.md"))["parity"].value == pytest.approx(0.99, abs=0.06)


def test_the_qibolab_guide_finds_the_chips_readout_for_the_cost_that_it_names(capsys):
    fidelity = followed(blocks("qibolab.md"))["result"].assignment_fidelity
    # Its flips are 1% and 4%, and its heat of 2% counts as a flip of either state.
    assert fidelity == pytest.approx(1 - 0.025 - 0.02 * 0.95, abs=0.01)
    assert re.search(r"12,000\s+Device time\s+3.6 s", capsys.readouterr().out)
