"""Observables in any of the forms that users have, as sums of Pauli strings.

The SDKs' types are recognised by their attributes, so that neither SDK is imported.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._checks import complex_array, require_room
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.operators._linalg import hermitian_stack, projectors
from qmt_plugin.operators._pauli import (
    EIGENSTATE_LABELS,
    EIGENSTATES,
    PAULI_LETTERS,
    pauli_coefficients,
    pauli_frame,
)

_LETTERS = PAULI_LETTERS + EIGENSTATE_LABELS
# The projectors on the third level, and on the other two.
_LEVEL_LETTERS = _LETTERS + "2n"
NOT_LEAKED = len(_LEVEL_LETTERS) - 1
_PROJECTORS = np.round(pauli_coefficients(projectors(EIGENSTATES)), 12)
_MAX_PROJECTORS = 16
MOST_LISTED_QUBITS = 7
# A label with more projectors than this stays whole, where its reader can take that.
_MOST_EXPANDED = 8
# For each letter, the Pauli letter in whose basis it is diagonal, and its value in either outcome.
PAULI_OF = np.array([0, 1, 2, 3, 3, 3, 1, 1, 2, 2, 3, 3], dtype=np.uint8)
OUTCOME_VALUES = np.array([[1.0, 1], *[[1, -1]] * 3, *[[1, 0], [0, 1]] * 3, [0, 0], [1, 1]])
# The same with the value in the third level.
LEVEL_VALUES = np.column_stack([OUTCOME_VALUES, [letter in "I2" for letter in _LEVEL_LETTERS]])
# Relative to the largest coefficient, what is smaller than this is rounding.
_ROUNDING = 1e-13

Whole: TypeAlias = bool | Literal["levels"]


@dataclass(frozen=True, eq=False)
class PauliSum:
    """A Hermitian operator ``Σ_t c_t P_t`` of different strings, with no zero coefficient.

    Attributes:
        letters: 0, 1, 2, 3 for I, X, Y, Z, of shape ``(terms, qubits)``, qubit 0 first. Where
            whole projectors were asked for, 4 to 9 stand for ``0 1 + - r l``, and 10 for ``2``.
        coefficients: One real number per term.
        draws: If it is the mean of strings that were sampled from a larger set, their number.
    """

    letters: NDArray[np.uint8]
    coefficients: RealArray
    draws: int = 0

    def labels(self, terms: Any) -> list[str]:
        """Return the labels of the terms that an index picks, with qubit 0 rightmost."""
        return ["".join(_LEVEL_LETTERS[x] for x in row[::-1]) for row in self.letters[terms]]

    def split(self) -> tuple[float, "PauliSum"]:
        """Return the coefficient of the identity, and the other terms."""
        acts = self.letters.any(axis=1)
        constant = float(self.coefficients[~acts].sum())
        return constant, PauliSum(self.letters[acts], self.coefficients[acts])

    def matrix(self) -> ComplexArray:
        """Return the operator as a dense matrix."""
        width = self.letters.shape[1]
        require_room((4**width,), f"A matrix on {width} qubits", "Use fewer qubits.")
        weights = np.zeros((4**width, 1))
        weights[self.letters @ 4 ** np.arange(width), 0] = self.coefficients
        return pauli_frame(2**width).combine(weights)[0]


def all_strings(qubits: Sequence[int], width: int) -> NDArray[np.uint8]:
    """Return all Pauli strings on some of ``width`` qubits. The identity comes first."""
    if len(qubits) > MOST_LISTED_QUBITS:
        raise InputError(
            f"{len(qubits)} qubits have {4 ** len(qubits)} Pauli strings, and the limit is "
            f"{MOST_LISTED_QUBITS} qubits. Choose a smaller subsystem, or estimate observables."
        )
    letters = np.zeros((4 ** len(qubits), width), dtype=np.uint8)
    letters[:, qubits] = np.arange(len(letters))[:, None] >> 2 * np.arange(len(qubits)) & 3
    return letters


def is_many(observables: object) -> bool:
    """Tell a list of observables from one observable, which can be a nested list of numbers."""
    if isinstance(observables, np.ndarray):
        return observables.ndim == 3 or observables.dtype.kind in "OU"
    if not isinstance(observables, Sequence) or isinstance(observables, str):
        # Qiskit's PauliList is no Sequence.
        return hasattr(observables, "to_labels") and hasattr(observables, "__len__")
    first: Any = observables[0] if observables else None
    is_row = isinstance(first, list | tuple | np.ndarray) and len(first) > 0
    return not (is_row and isinstance(first[0], Number))


def as_list(observables: Any) -> list[Any]:
    """Return a list of observables as it is, and one observable in a list."""
    return list(observables) if is_many(observables) else [observables]


def pauli_sum(observable: Any, num_qubits: int, whole_projectors: Whole = False) -> PauliSum:
    """Read a label, a ``{label: coefficient}`` dict, an operator of either SDK, or a matrix.

    Labels have qubit 0 rightmost, and may hold the projectors ``0 1 + - r l`` beside ``I X Y Z``.
    Those are written as Pauli strings, unless they are many and ``whole_projectors`` is set.
    With ``"levels"`` they all stay whole, as qubits with a third level need, and may include ``2``.
    """
    if isinstance(observable, PauliSum):
        _require_width(observable.letters.shape[1], num_qubits)
        return observable
    if isinstance(observable, str):
        return _from_labels([observable], [1.0], num_qubits, whole_projectors)
    if isinstance(observable, Mapping):
        return _from_labels(
            list(observable), list(observable.values()), num_qubits, whole_projectors
        )
    if hasattr(observable, "paulis") and hasattr(observable, "coeffs"):
        return _from_symplectic(observable.paulis, observable.coeffs, num_qubits)
    if hasattr(observable, "to_label") and hasattr(observable, "phase"):
        return _from_symplectic(observable, [1.0], num_qubits)
    if hasattr(observable, "to_sparse_list"):
        _require_width(observable.num_qubits, num_qubits)
        return _from_sparse(observable.to_sparse_list(), num_qubits, whole_projectors)
    if hasattr(observable, "nqubits"):
        return _from_qibo(observable, num_qubits)
    if hasattr(observable, "free_symbols"):
        raise InputError(f"{observable} is a bare expression; give SymbolicHamiltonian of it.")
    return _from_matrix(observable, num_qubits)


def pauli_sums(observables: Sequence[Any], num_qubits: int) -> list[PauliSum]:
    """Read many observables, as ``pauli_sum`` does. Plain labels are read all at once."""
    is_plain = [
        isinstance(label, str) and len(label) == num_qubits and not label.strip(PAULI_LETTERS)
        for label in observables
    ]
    letters = _letters(list(itertools.compress(observables, is_plain)), num_qubits)
    plain = map(PauliSum, letters[:, None], np.ones((len(letters), 1)))
    return [
        next(plain) if is_label else pauli_sum(given, num_qubits)
        for given, is_label in zip(observables, is_plain, strict=True)
    ]


def warn_of_reordered_qubits(measured: Sequence[int] | None, observables: Sequence[Any]) -> None:
    """Warn if a Qibo Hamiltonian's qubit ``k``, read as ``measured[k]``, may mean wire ``k``."""
    if measured is None or list(measured) == list(range(len(measured))):
        return
    if any(hasattr(given, "nqubits") for given in observables):
        warn(
            f"The circuit measures its wires in the order {list(measured)}, and qubit k of the "
            "Hamiltonian is taken to be the k-th of these, not wire k. That is right if the "
            "Hamiltonian numbers the measured qubits 0, 1, 2 and so on. A Pauli label or a dict "
            "of them gives no warning."
        )


def _letters(labels: Sequence[str], num_qubits: int) -> NDArray[np.uint8]:
    text = (
        "".join(labels)
        .encode()
        .translate(bytes.maketrans(_LEVEL_LETTERS.encode(), bytes(range(12))))
    )
    return np.frombuffer(text, dtype=np.uint8).reshape(len(labels), num_qubits)[:, ::-1]


def _from_labels(
    labels: Sequence[Any], coefficients: Sequence[Any], num_qubits: int, whole: Whole
) -> PauliSum:
    for label in labels:
        if isinstance(label, str) and len(label) == num_qubits + 1 and label[0] in "+-":
            raise InputError(
                f"The label {label!r} acts on {len(label)} qubits, and not on {num_qubits}, since "
                f"{label[0]} is a projector. For a sign, give {{{label[1:]!r}: {label[0]}1}}."
            )
        if isinstance(label, str) and whole != "levels" and "2" in label:
            raise InputError(f"The label {label!r} asks for a third level; calibrate that level.")
        if not isinstance(label, str) or label.strip(_LETTERS + "2"):
            raise InputError(f"{label!r} is no Pauli label; write one of I, X, Y, Z per qubit.")
        if len(label) != num_qubits:
            _require_width(len(label), num_qubits, f"The label {label!r}")
    letters = _letters(labels, num_qubits)
    weights = complex_array(coefficients, "The observable's coefficients")
    counts = (letters > 3).sum(axis=1)
    stays = bool(whole) & (counts > _MOST_EXPANDED * (whole != "levels"))
    if counts[~stays].max(initial=0) > _MAX_PROJECTORS:
        raise InputError(
            f"A label has over {_MAX_PROJECTORS} projectors. Use Pauli strings, or else "
            "ReadoutModel.expectation_value, or a MitigatedEstimator without a twirl or a measured "
            "preparation: those take any number."
        )
    kept, letters, weights = (letters[stays], weights[stays]), letters[~stays], weights[~stays]
    for qubit in np.flatnonzero((letters > 3).any(axis=0)):
        expansions = np.vstack([np.eye(4), _PROJECTORS])[letters[:, qubit]]
        terms, paulis = np.nonzero(expansions)
        letters, weights = letters[terms], weights[terms] * expansions[terms, paulis]
        letters[:, qubit] = paulis
    letters, weights = np.vstack([letters, kept[0]]), np.append(weights, kept[1])
    return _merged(letters, weights)


def _from_symplectic(paulis: Any, coefficients: Any, num_qubits: int) -> PauliSum:
    x, z = np.atleast_2d(paulis.x), np.atleast_2d(paulis.z)
    _require_width(x.shape[1], num_qubits)
    letters = np.array([[0, 3], [1, 2]], dtype=np.uint8)[x.astype(np.intp), z.astype(np.intp)]
    weights = complex_array(coefficients, "The observable's coefficients")
    return _merged(letters, weights * np.array([1, -1j, -1, 1j])[paulis.phase])


def _from_sparse(
    terms: Sequence[tuple[str, Sequence[int], Any]], num_qubits: int, whole: Whole = False
) -> PauliSum:
    labels = []
    for letters, qubits, _ in terms:
        by_qubit = dict(zip(qubits, letters, strict=True))
        labels.append("".join(by_qubit.get(q, "I") for q in reversed(range(num_qubits))))
    return _from_labels(labels, [coefficient for *_, coefficient in terms], num_qubits, whole)


def _from_qibo(hamiltonian: Any, num_qubits: int) -> PauliSum:
    """Read a Qibo Hamiltonian. Its qubit ``k`` is qubit ``k`` here."""
    if not hasattr(hamiltonian, "terms"):
        if not hasattr(hamiltonian, "matrix"):
            raise InputError(f"A {type(hamiltonian).__name__} is not an observable.")
        _require_width(hamiltonian.nqubits, num_qubits)
        matrix = hamiltonian.matrix
        mirrored = _from_matrix(
            matrix.toarray() if hasattr(matrix, "toarray") else matrix, num_qubits
        )
        return PauliSum(mirrored.letters[:, ::-1], mirrored.coefficients)
    # A symbolic Hamiltonian is only as wide as its highest qubit.
    _require_width(max(hamiltonian.nqubits, num_qubits), num_qubits)
    terms: list[tuple[str, Sequence[int], Any]] = []
    for term in hamiltonian.terms:
        products: dict[int, ComplexArray] = {}
        for symbol in term.factors:
            earlier = products.get(symbol.target_qubit, np.eye(2))
            products[symbol.target_qubit] = earlier @ np.asarray(symbol.matrix)
        strings = [("", complex(term.coefficient))]
        for product in products.values():
            parts = np.einsum("pab,ba->p", pauli_frame(2).factors[0], product) / 2
            strings = [
                (letters + PAULI_LETTERS[pauli], weight * parts[pauli])
                for letters, weight in strings
                for pauli in np.flatnonzero(parts)
            ]
        terms += [(letters, list(products), weight) for letters, weight in strings]
    # Qibo finds the constant while it lists the terms.
    return _from_sparse([*terms, ("", [], complex(hamiltonian.constant))], num_qubits)


def _from_matrix(values: Any, num_qubits: int) -> PauliSum:
    array = complex_array(values, "The observable, if it is a matrix,")
    if array.shape != (2**num_qubits,) * 2:
        raise InputError(
            f"The observable has shape {array.shape}; give a Pauli label, a dict of them, an "
            f"operator of Qiskit or Qibo, or a square matrix on {num_qubits} qubits."
        )
    weights = pauli_coefficients(hermitian_stack(array[None], "observable"))[0]
    kept = np.flatnonzero(np.abs(weights) > _ROUNDING * np.abs(weights).max())
    letters = kept[:, None] >> 2 * np.arange(num_qubits) & 3
    return PauliSum(letters.astype(np.uint8), weights[kept])


def _merged(letters: NDArray[np.uint8], weights: ComplexArray) -> PauliSum:
    """Add up repeated strings, drop those that cancel, and insist on a Hermitian sum."""
    if len(weights) == 1 and weights[0].real and not weights[0].imag:
        return PauliSum(letters, weights.real)
    rows = np.ascontiguousarray(letters).view(np.dtype((np.void, letters.shape[1]))).ravel()
    _, first, position = np.unique(rows, return_index=True, return_inverse=True)
    totals = np.zeros(len(first), dtype=np.complex128)
    np.add.at(totals, position, weights)
    sizes = np.bincount(position, np.abs(weights), len(first))
    if (np.abs(totals.imag) > 1e-9 * sizes.max(initial=0)).any():
        term = int(np.abs(totals.imag).argmax())
        (label,) = PauliSum(letters[first], totals.real).labels([term])
        raise InputError(
            f"The observable is not Hermitian: {label} has "
            f"the coefficient {totals[term]:.3g}. Estimate its real and imaginary parts apart."
        )
    kept = np.abs(totals.real) > _ROUNDING * sizes
    return PauliSum(letters[first[kept]], totals.real[kept])


def _require_width(width: int, num_qubits: int, what: str = "The observable") -> None:
    if width != num_qubits:
        raise InputError(
            f"{what} acts on {width} qubits, but {num_qubits} are read. Give one letter for each "
            "of those, with the first of them rightmost."
        )
