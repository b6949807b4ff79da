"""The projector on a stabiliser state, as the mean of its stabilisers or of a sample of them.

The fidelity with such a state is that mean (Flammia and Liu, arXiv:1104.4695).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.operators._observables import PAULI_OF, PauliSum, pauli_sum
from qmt_plugin.operators._outcomes import distinct

# The stabilisers of a product state share one setting, so they are far cheaper than others.
_MOST_IN_ONE_SETTING, _MOST_IN_MANY, _FEWEST = 2**14, 2**10, 2**8


def with_stabilisers(
    observable: Any, width: int, stderr: float, rng: np.random.Generator, levels: bool = False
) -> PauliSum:
    """Read an observable, which may be a ``StabilizerState`` or a product of many projectors.

    Their stabilisers are sampled, so that the sample adds little to an error bar of ``stderr``.
    With three ``levels``, no projector is a sum of Paulis, so labels stay as they are.
    """
    wanted = max(_FEWEST, int(min(stderr**-2, _MOST_IN_ONE_SETTING)))
    if hasattr(observable, "clifford"):
        tableau = observable.clifford
        if tableau.num_qubits != width:
            raise InputError(f"The stabiliser state has {tableau.num_qubits} qubits, not {width}.")
        x, z, signs = tableau.stab_x, tableau.stab_z, tableau.stab_phase
        is_product = not ((x.any(axis=0) & z.any(axis=0)) & (x ^ z).any(axis=0)).any()
        return _sampled(x, z, signs, wanted if is_product else min(wanted, _MOST_IN_MANY), rng)
    terms = pauli_sum(observable, width, "levels" if levels else True)
    if levels or not (is_whole := (terms.letters > 3).any(axis=1)).any():
        return terms
    if len(terms.letters) > 1:
        raise InputError(
            f"The label {terms.labels(is_whole)[0]} has too many projectors to stand in a sum. Ask "
            "for it on its own in a list, and add the estimates up."
        )
    (letters,) = terms.letters
    marks = np.diag(PAULI_OF[letters])[letters > 3]
    found = _sampled((marks == 1) | (marks == 2), marks >= 2, letters[letters > 3] % 2, wanted, rng)
    paulis = letters * (letters < 4)
    return PauliSum(found.letters + paulis, terms.coefficients * found.coefficients, found.draws)


def _sampled(
    x: NDArray[Any], z: NDArray[Any], signs: NDArray[Any], most: int, rng: np.random.Generator
) -> PauliSum:
    """Return the mean of products of generators ``±i^(x·z) X^x Z^z``: of all, or of ``most``."""
    x, z, count = x.astype(float), z.astype(float), len(signs)
    is_all = 2**count <= most
    chosen = rng.integers(2, size=(most, count))
    if is_all:
        chosen = np.arange(2**count)[:, None] >> np.arange(count) & 1
    own_x, own_z = chosen @ x % 2, chosen @ z % 2
    # Each Z of an earlier factor that passes an X of a later one gives a sign.
    swaps = np.vecdot(chosen @ np.triu(z @ x.T, 1), chosen)
    turns = chosen @ (2 * signs + np.vecdot(x, z)) + 2 * swaps - np.vecdot(own_x, own_z)
    letters = np.array([[0, 3], [1, 2]], np.uint8)[own_x.astype(int), own_z.astype(int)]
    first, kinds = distinct(letters)
    weights = np.bincount(kinds, 1 - turns % 4) / len(chosen)
    return PauliSum(letters[first], weights, 0 if is_all else most)
