import json
import pickle
import warnings

import numpy as np
import pytest
import qibo
from qibo.hamiltonians import SymbolicHamiltonian
from qibo.symbols import Z

import qmt_plugin as qmt

BACKEND = qibo.construct_backend("numpy")
Z1 = SymbolicHamiltonian(Z(1, backend=BACKEND), backend=BACKEND)


def shadow_on(measured):
    """A shadow of |0> on its qubit 0 and |1> on its qubit 1."""
    rng = np.random.default_rng(1)
    bases = rng.integers(3, size=(600, 2))
    plain = qmt.Shadow.from_pauli(
        bases, np.where(bases == 2, [0, 1], rng.integers(2, size=(600, 2)))
    )
    return qmt.Shadow._assembled(plain._sites, plain.bases, plain.outcomes, measured=measured)


@pytest.mark.parametrize("measured", [(1, 2), (1, 0), (0, 2)])
def test_a_qibo_hamiltonian_on_other_qubits_warns_and_keeps_its_meaning(measured, tmp_path):
    shadow = shadow_on(measured)
    qmt.save(shadow, tmp_path / "shadow.json")
    for one in (shadow, qmt.load(tmp_path / "shadow.json"), pickle.loads(pickle.dumps(shadow))):
        with pytest.warns(qmt.QMTWarning, match=rf"order \[{measured[0]}, {measured[1]}]") as told:
            estimates = [one.estimate(Z1), one.estimate(["IZ", Z1])[1]]
        assert [warning.filename for warning in told] == [__file__] * 2
        assert [estimate.value for estimate in estimates] == pytest.approx([-1, -1], abs=0.05)
    with warnings.catch_warnings(action="error"):
        shadow.estimate(["ZI", {"ZZ": 1}])


@pytest.mark.parametrize("measured", [None, (0, 1)])
def test_the_usual_order_neither_warns_nor_changes_the_file(measured, tmp_path):
    with warnings.catch_warnings(action="error"):
        shadow_on(measured).estimate(Z1)
    qmt.save(shadow_on(measured), tmp_path / "shadow.json")
    content = json.loads((tmp_path / "shadow.json").read_text())["content"]
    assert list(content) == ["type", "sites", "bases", "outcomes", "calibration"]
