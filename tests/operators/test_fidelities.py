import numpy as np
import pytest
from qiskit.quantum_info import Choi, Kraus, state_fidelity
from scipy.linalg import sqrtm

import qmt_plugin as qmt

FIRST, SECOND = qmt.povms.random(3, 4, seed=1), qmt.povms.random(3, 4, seed=2)


def test_effect_fidelities_equal_qiskits():
    sizes = [np.einsum("jaa->j", povm.effects).real for povm in (FIRST, SECOND)]
    pairs = zip(FIRST.effects, SECOND.effects, strict=True)
    expected = np.array([state_fidelity(a / np.trace(a), b / np.trace(b)) for a, b in pairs])
    np.testing.assert_allclose(qmt.effect_fidelities(FIRST, SECOND, "normalized"), expected)
    expected -= (sizes[0] - sizes[1]) ** 2 / 9
    np.testing.assert_allclose(qmt.effect_fidelities(FIRST, SECOND), expected)


def test_only_the_full_fidelity_sees_the_size_of_an_effect():
    even, uneven = (qmt.POVM(np.multiply.outer(w, np.eye(2))) for w in ([0.5, 0.5], [0.9, 0.1]))
    np.testing.assert_allclose(qmt.effect_fidelities(even, uneven, "normalized"), 1)
    np.testing.assert_allclose(qmt.effect_fidelities(even, uneven), 1 - 0.4**2)


def test_rank_one_effects_are_exact_and_dead_ones_are_defined():
    first, second = (qmt.povms.random(4, 4, rank=1, seed=seed) for seed in (1, 2))
    overlaps = np.einsum("jab,jba->j", first.effects, second.effects).real
    np.testing.assert_allclose(qmt.effect_fidelities(first, second), overlaps, atol=1e-13)
    stuck = qmt.POVM([np.eye(2), np.zeros((2, 2))])
    np.testing.assert_allclose(qmt.effect_fidelities(stuck, stuck), 1)
    assert qmt.effect_fidelities(stuck, qmt.povms.computational(1), "normalized")[1] == 0


def test_fidelity_is_that_of_the_choi_states():
    other = qmt.povms.random(3, 6, seed=3)
    states = [Choi(Kraus([*map(sqrtm, povm.effects)])).data / 3 for povm in (FIRST, other)]
    assert qmt.fidelity(FIRST, other) == pytest.approx(state_fidelity(*states), abs=1e-6)
    assert qmt.fidelity(FIRST, qmt.POVM(FIRST.effects[::-1])) == pytest.approx(1)
