"""Argument checks shared by all layers."""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any, TypeGuard, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, Qubit, RealArray, Seed

T = TypeVar("T")
ChoiceT = TypeVar("ChoiceT", bound=str)
ArrayT = TypeVar("ArrayT", bound=NDArray[Any])

MAX_ARRAY_BYTES = 4 * 2**30
MAX_QUBITS = 20_000
# Of a bootstrap. Each has a generator of its own, and all are made at the start.
MAX_SAMPLES = 10**6
# It still fits NumPy's integers.
MAX_WHOLE = 10**18


def whole_number(
    value: object, name: str, minimum: int = 1, maximum: int | None = MAX_WHOLE
) -> int:
    """Return ``value`` as an int. Floats such as ``1e6`` pass if they are whole."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = int(value) if isinstance(value, Integral) else float(value)
        if number >= minimum and number % 1 == 0:
            if maximum is not None and number > maximum:
                raise InputError(f"{name} is {value!r}, above the limit; give at most {maximum:,}.")
            return int(number)
    raise InputError(f"{name} is {value!r}; give a whole number of at least {minimum}.")


def is_iterable(value: object) -> TypeGuard[Iterable[Any]]:
    """Tell whether ``value`` has entries. An array without axes only claims to."""
    return isinstance(value, Iterable) and getattr(value, "ndim", 1) != 0


def are_several(value: object) -> TypeGuard[Iterable[Any]]:
    """Tell a list of values from a single one, which may be a string."""
    return is_iterable(value) and not isinstance(value, str)


def listed(values: object, name: str, limit: int = MAX_QUBITS) -> list[Any]:
    """Return the entries of an iterable, and refuse a vast one without reading it all."""
    if not is_iterable(values):
        raise InputError(f"{name} is {values!r}; give a list.")
    entries = list(itertools.islice(values, limit + 1))
    if len(entries) > limit:
        raise InputError(f"{name} has more than {limit:,} entries, which is the limit; give fewer.")
    return entries


def fraction(value: object, name: str) -> float:
    """Return ``value`` as a float strictly between 0 and 1."""
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    raise InputError(f"{name} is {value!r}; give a number strictly between 0 and 1.")


def flag(value: object, name: str) -> bool:
    """Return ``value`` if it is true or false. A string such as ``"no"`` would count as true."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise InputError(f"{name} is {value!r}; give True or False.")


def qubit_count(value: object) -> int:
    """Return a number of qubits."""
    return whole_number(value, "num_qubits", maximum=MAX_QUBITS)


def qubit_name(qubit: object) -> Qubit:
    """Return a qubit's number, or its Qibolab name."""
    if isinstance(qubit, str):
        return str(qubit)
    return whole_number(qubit, "A physical qubit", minimum=0)


def one_of(value: object, name: str, choices: Collection[ChoiceT]) -> ChoiceT:
    """Return ``value`` if it is among ``choices``."""
    if isinstance(value, str) and value in choices:
        return cast(ChoiceT, value)
    raise InputError(f"{name} is {value!r}; choose one of {', '.join(map(repr, choices))}.")


def instance_of(value: object, name: str, kind: type[T]) -> T:
    """Return ``value`` if it is a ``kind``."""
    if isinstance(value, kind):
        return value
    raise InputError(f"{name} has type {type(value).__name__}; give a {kind.__name__}.")


def generator(seed: Seed) -> np.random.Generator:
    """Return the generator that ``seed`` stands for."""
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng(whole_number(seed, "seed", minimum=0, maximum=None))


def complex_array(values: ArrayLike, name: str) -> ComplexArray:
    """Return a finite, contiguous, complex copy of ``values``."""
    try:
        array = np.array(values, dtype=np.complex128, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers in a regular array: {error}") from error
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(f"{name}{index} is NaN or infinite; every entry must be finite.")
    return array


def real_array(values: ArrayLike, name: str) -> RealArray:
    """Return a finite, real copy of ``values``."""
    array = complex_array(values, name)
    if array.imag.any():
        raise InputError(f"{name} has complex entries; give real numbers.")
    return array.real.copy()


def index_array(values: ArrayLike, name: str, size: int) -> NDArray[Any]:
    """Return whole numbers from 0 to ``size - 1``, in the smallest type that holds them."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be numbers in a regular array: {error}") from error
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise InputError(f"{name} must hold at least one number, and numbers only.")
    in_range = array.min() >= 0 and array.max() < size
    if not in_range or (array.dtype.kind == "f" and (array % 1).any()):
        where = tuple(np.argwhere(~((array >= 0) & (array < size) & (array % 1 == 0)))[0].tolist())
        raise InputError(
            f"{name}{list(where)} is {array[where]}; give whole numbers from 0 to {size - 1}."
        )
    return array.astype(np.min_scalar_type(size - 1))


def distinct_labels(labels: Iterable[object], name: str, size: int) -> tuple[str, ...]:
    """Return ``size`` different strings."""
    if not is_iterable(labels):
        raise InputError(f"{name} is {labels!r}; give a list of {size} names.")
    names = tuple(map(str, itertools.islice(labels, size + 1)))
    if len(names) != size:
        found = len(labels) if isinstance(labels, Collection) else len(names)
        raise InputError(f"{name} has {found} entries; give exactly {size}.")
    if len(set(names)) != size:
        repeated = Counter(names).most_common(1)[0][0]
        raise InputError(f"{name} repeats {repeated!r}; make every label different.")
    return names


def require_room(shape: Iterable[int], what: str, remedy: str) -> None:
    """Refuse a complex array of ``shape`` that is too large, before memory is spent on it."""
    size = 16 * math.prod(shape)
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"{what} would take at least 2^{size.bit_length() - 31} GiB, and the limit for one "
            f"array is {MAX_ARRAY_BYTES // 2**30} GiB. {remedy}"
        )


def frozen(array: ArrayT) -> ArrayT:
    """Make ``array`` read-only, and return it."""
    array.flags.writeable = False
    return array


def read_qubits(
    given: Iterable[Qubit], name: str = "physical_qubits", minimum: int = 1
) -> tuple[Qubit, ...]:
    """Return different qubit numbers or names, in the order given."""
    if isinstance(given, str | set | frozenset) or not is_iterable(given):
        raise InputError(f"{name} is {given!r}; give a list such as [0, 1].")
    qubits = tuple(map(qubit_name, listed(given, name)))
    if len(qubits) < minimum or len(set(qubits)) < len(qubits):
        raise InputError(f"{name} is {list(qubits)}; give at least one, and each once.")
    return qubits


def qubit_numbers(qubits: Iterable[Qubit], remedy: str) -> list[int]:
    """Return the qubits as numbers, and refuse names."""
    for qubit in qubits:
        if not isinstance(qubit, Integral):
            raise InputError(f"Physical qubit {qubit!r} is a name, not a number. {remedy}")
    return [int(qubit) for qubit in qubits]


def standard_error(precision: object) -> float | None:
    """Return a standard error that shots can reach, or ``None``."""
    if precision is None:
        return None
    if isinstance(precision, Real) and 0 < float(precision) < math.inf:
        return float(precision)
    raise InputError(f"precision is {precision!r}; shots reach only a positive one. Give that.")
