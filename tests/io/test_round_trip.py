"""Whatever write_counts writes reads back equal."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import qmt_plugin as qmt
from qmt_plugin.probes._intensities import Intensities

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")

TRICKY = "0 1 00 01 2 +1 -1 a A H 0x1 0b1 1.0 1e3 total # #N/A =A1 probe |a> |0=a> %41 _x000D_ é ﬁ"
LABELS = st.lists(
    st.sampled_from([*TRICKY.split(), " a", "a,b", '"', "\n"]) | st.text(min_size=1, max_size=5),
    min_size=2,
    max_size=5,
    unique=True,
)
PAULI = qmt.probes.pauli(2)


@st.composite
def probe_sets(draw):
    """Return probes, and whether a reader must be given them."""
    kind = draw(st.sampled_from(["pauli", "tetrahedron", "coherent", "own"]))
    if kind == "coherent":
        return Intensities(
            np.array(draw(st.lists(st.floats(0, 1e6), min_size=1, max_size=4)))
        ), False
    if kind == "own":
        labels = draw(LABELS)
        angles = np.arange(len(labels)) + 0.3
        return qmt.ProbeSet(np.stack([np.cos(angles), 1j * np.sin(angles)], 1), labels), True
    if kind == "tetrahedron":
        return qmt.probes.tetrahedron(1), False
    return PAULI.subset(
        draw(st.lists(st.integers(0, 35), min_size=1, max_size=6, unique=True))
    ), False


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
@settings(max_examples=120)
@given(probes=probe_sets(), outcomes=LABELS, seed=st.integers(0, 99))
@example(probes=(PAULI, False), outcomes=["+1", "-1"], seed=0)
@example(probes=(PAULI, False), outcomes=["a", "A"], seed=0)
@example(probes=(PAULI, False), outcomes=["no click", "click"], seed=1)
def test_any_labels(tmp_path_factory, suffix, probes, outcomes, seed):
    (probes, is_own), path = probes, tmp_path_factory.getbasetemp() / f"written.{suffix}"
    counts = np.random.default_rng(seed).choice([0, 1, 985, 10**12], (len(probes), len(outcomes)))
    counts[0, 0] += 1
    data = qmt.TomographyData(
        probes, counts, outcome_labels=outcomes, sampling=["fixed", "random"][seed % 2]
    )
    qmt.write_counts(data, path)
    back = qmt.read_counts(path, probes=probes if is_own else None)
    assert back.counts.tolist() == counts.tolist()
    assert (back.probes.labels, back.outcome_labels) == (probes.labels, tuple(outcomes))
    assert back.sampling == data.sampling
    if isinstance(probes, Intensities):
        assert back.probes.mean_photon_numbers.tolist() == probes.mean_photon_numbers.tolist()
    else:
        assert back.probes.states == pytest.approx(probes.states)
