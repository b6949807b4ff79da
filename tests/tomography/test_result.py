import re

import numpy as np
import pytest
from truth import flipped, sampled

import qmt_plugin as qmt

IDEAL = qmt.povms.random(4, 4, rank=1, seed=1)
DATA = sampled(flipped(IDEAL), qmt.probes.pauli(2), 10**6, seed=2)


def test_summary_states_the_figures():
    result = qmt.reconstruct(DATA, ideal=IDEAL)
    text = str(result)
    shown = float(re.search(r"Error bound +([\d.]+)", text)[1])
    assert result.error_bound(0.95) <= shown < 1.01 * result.error_bound(0.95)
    assert f"{qmt.distance(result.povm, IDEAL):.4f} (operational)" in text
    assert "36 probes, 36,000,000 shots (1,000,000 each)" in text
    assert len(text.splitlines()) < 25


def test_assignment_fidelity_is_taken_in_the_ideal_basis():
    fidelity = qmt.reconstruct(DATA, ideal=IDEAL).assignment_fidelity
    assert fidelity == pytest.approx(((0.985 + 0.97) / 2) ** 2, abs=1e-3)
    assert qmt.reconstruct(DATA, ideal=flipped(IDEAL)).assignment_fidelity is None


def test_notebook_summary_keeps_labels_as_text():
    data = qmt.TomographyData(DATA.probes, DATA.counts, outcome_labels=["<b>", "a", "b", "c"])
    html = qmt.reconstruct(data)._repr_html_()
    assert "<td>&lt;b&gt;</td>" in html
    assert "Error bound" in html


def test_channel_takes_states_through_the_noisy_effects():
    channel = qmt.reconstruct(DATA, ideal=IDEAL).channel()
    np.testing.assert_allclose(channel, qmt.measurement_channel(flipped(IDEAL), IDEAL), atol=2e-3)
    assert np.abs(channel - channel.T).max() > 5e-3


def test_missing_or_wrong_ideal_is_named():
    with pytest.raises(qmt.InputError, match="needs the ideal"):
        qmt.reconstruct(DATA).channel()
    with pytest.raises(qmt.InputError, match="ideal has 4 outcomes in dimension 2"):
        qmt.reconstruct(DATA, ideal=qmt.povms.sic())


def test_named_outcomes_are_matched_by_name():
    counts = sampled(qmt.povms.computational(1), qmt.probes.pauli(1), 10**5, seed=1).counts
    data = qmt.TomographyData(qmt.probes.pauli(1), counts[:, ::-1], outcome_labels="eg")
    ideal = qmt.POVM(qmt.povms.computational(1).effects, "ge")
    result = qmt.reconstruct(data, ideal=ideal)
    assert result.assignment_fidelity > 0.99
    assert qmt.distance(result.povm, ideal) < 0.01
    assert qmt.effect_fidelities(result.povm, ideal).min() > 0.99
    assert qmt.reconstruct(data).assignment_fidelity is None
