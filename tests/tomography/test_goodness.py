import numpy as np
import pytest
from truth import flipped, random_states, sampled

import qmt_plugin as qmt
from qmt_plugin.tomography import _goodness

PAULI = qmt.probes.pauli(2)
LOPSIDED = flipped(qmt.povms.random(4, 4, rank=1, seed=1))


def p_value(data):
    return qmt.reconstruct(data).goodness_of_fit.p_value


@pytest.mark.slow(cases=2)
@pytest.mark.parametrize(
    ("povm", "probes", "shots"),
    [
        (qmt.povms.computational(1), qmt.probes.pauli(1), 1000),
        (qmt.povms.computational(2), PAULI, 1000),
        (flipped(qmt.povms.computational(2), 0.001, 0.003), PAULI, 100),
        (LOPSIDED, PAULI, np.random.default_rng(1).integers(20, 3000, 36)),
        (qmt.povms.random(3, 3, rank=1, seed=1), qmt.ProbeSet(random_states(20, 3, seed=1)), 500),
    ],
)
def test_clean_data_raise_five_percent_false_alarms(monkeypatch, povm, probes, shots):
    monkeypatch.setattr(_goodness, "_MOST_SIMULATIONS", 200)
    alarms = [p_value(sampled(povm, probes, shots, seed)) < 0.05 for seed in range(400)]
    assert 0.025 <= np.mean(alarms) <= 0.08


def test_a_misprepared_probe_fails_in_plain_words():
    kets = qmt.probes.pauli(1).kets
    kets[2] = [np.cos(np.pi / 4 + 0.05), np.sin(np.pi / 4 + 0.05)]
    real = qmt.ProbeSet.product([qmt.ProbeSet(kets), qmt.probes.pauli(1)])
    data = qmt.TomographyData(PAULI, sampled(LOPSIDED, real, 10_000, seed=1).counts)
    result = qmt.reconstruct(data)
    assert result.goodness_of_fit.p_value < 1e-6
    assert result.goodness_of_fit.degrees_of_freedom == 60
    text = " ".join(str(result).split())
    assert "preparation errors or drift are likely" in text
    assert "The true error may exceed the bound and all error bars" in text
    assert qmt.reconstruct(data, probes=real).goodness_of_fit.p_value > 0.01


def test_drift_fails():
    early, late = (sampled(p, PAULI, 10_000, 1).counts for p in (LOPSIDED, flipped(LOPSIDED, 0.05)))
    assert p_value(qmt.TomographyData(PAULI, np.vstack([early[:18], late[18:]]))) < 1e-4


def test_minimal_probes_test_positivity_alone():
    data = sampled(qmt.povms.computational(1), qmt.probes.tetrahedron(1), 10_000, seed=1)
    result = qmt.reconstruct(data)
    assert result.goodness_of_fit.p_value > 0.05
    assert "only positivity is tested" in str(result)
    overstated = qmt.reconstruct(data, probes=data.probes.thermal(0.05))
    assert overstated.goodness_of_fit.p_value < 1e-6


def test_a_detector_that_is_stuck_fits_perfectly():
    assert p_value(qmt.TomographyData(qmt.probes.pauli(1), [[100, 0]] * 6)) > 0.3


@pytest.mark.parametrize("pair", ["q0_q1", "q1_q2", "q1_q3"])
def test_ibm_perth_fails_with_ideal_probes(device_data, pair):
    data = qmt.read_counts(device_data / "ibm_perth_2q" / f"{pair}.csv")
    test = qmt.reconstruct(data, "mle").goodness_of_fit
    assert test.p_value < 1e-10
    assert test.misfit > 5
