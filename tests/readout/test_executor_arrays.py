"""A model corrects the arrays of IBM's executor, and shots with signs."""

import numpy as np
import pytest

import qmt_plugin as qmt

RATES = np.array([[0.02, 0.15], [0.08, 0.03], [0.01, 0.2]])
MODEL = qmt.ReadoutModel.from_assignment(
    {q: [[1 - up, down], [up, 1 - down]] for q, (up, down) in enumerate(RATES)}
)
ONES = np.array([0.1, 0.7, 0.25])
TRUTHS = {"IZZ": 0.8 * -0.4, "Z0I": 0.5 * 0.3, "III": 1}


def read(levels, rng):
    return levels ^ (rng.random(levels.shape) < RATES[np.arange(3), levels.astype(int)])


def test_plain_and_twirled_arrays():
    rng = np.random.default_rng(1)
    levels, flips = rng.random((16, 4000, 3)) < ONES, rng.random((16, 1, 3)) < 0.5
    item = {"meas": read(levels ^ flips, rng), "measurement_flips.meas": flips}
    for counts in (item, read(levels, rng).reshape(-1, 3)):
        found = MODEL.expectation_value(counts, list(TRUTHS), [0, 1, 2])
        for estimate, truth in zip(found, TRUTHS.values(), strict=True):
            assert abs(estimate.value - truth) <= 3.3 * estimate.stderr + 1e-12 < 0.025
    assert len(MODEL.expectation_value(read(levels, rng), "ZZZ", [0, 1, 2])) == 16


def test_shots_that_share_a_sign_do_not_count_as_independent():
    """A fifth of the randomisations flip another qubit and count negatively."""
    rng, found = np.random.default_rng(2), []
    for _ in range(150):
        levels, negative = rng.random((60, 50, 3)) < ONES, rng.random(60) < 0.2
        levels[..., 1] ^= negative[:, None]
        signs = 1 - 2 * negative
        found.append(
            MODEL.expectation_value(read(levels, rng), "IIZ", [0, 1, 2], signs=signs) / 0.6
        )
    error = np.sqrt(np.mean([(one.value - 0.8) ** 2 for one in found]))
    assert 0.85 < np.mean([one.stderr for one in found]) / error < 1.2


def test_what_is_ambiguous_is_refused():
    bits = np.zeros((4, 10, 3), dtype=bool)
    for counts, signs, reason in [
        ({"meas": bits}, None, "sweep or randomisations"),
        ({"meas": bits, "pauli_signs": np.zeros((4, 5), bool)}, None, "signs="),
        ({"a": bits, "b": bits}, None, "one register"),
        (bits, np.full(4, 0.5), "1 or -1"),
        ({"000": 5}, [1] * 5, "booleans"),
    ]:
        with pytest.raises(qmt.InputError, match=reason):
            MODEL.expectation_value(counts, "ZZZ", [0, 1, 2], signs=signs)
