"""What every estimator primitive shares: reading PUBs, broadcasting, results and the job."""

import math
import uuid
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self, TypeAlias

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.primitives import BaseEstimatorV2, BasePrimitiveJob, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.providers import JobStatus

from qmt_plugin._checks import generator, is_iterable
from qmt_plugin._errors import InputError, QMTWarning
from qmt_plugin._estimate import Estimate
from qmt_plugin._types import IntArray, RealArray, Seed
from qmt_plugin.backends._dispatch import circuit_sdk
from qmt_plugin.circuits._state import State, read_state
from qmt_plugin.operators._observables import PauliSum, pauli_sum

# For each row of a task, the estimate of each of its observables; then the PUB's metadata.
Answer: TypeAlias = tuple[Sequence[Sequence[Estimate]], dict[str, Any]]

# Error bars are estimates too, so a top-up aims past the precision, which spares further jobs.
_MARGIN = 1.2
MAX_TOP_UPS = 4


@dataclass(frozen=True, eq=False)
class Task:
    """One PUB, with each row of parameters listed once however it is broadcast.

    Attributes:
        state: The circuit. Its qubits of interest are those on which some observable acts.
        values: The parameter values, of shape ``(rows, parameters)``.
        observables: For each row, what is asked of it, on the qubits of interest alone.
        precision: The standard error to reach, if any.
        places: For each entry of the result, its position among all rows' observables.
        metadata: That of the circuit.
    """

    state: State
    values: RealArray
    observables: list[list[PauliSum]]
    precision: float | None
    places: IntArray
    metadata: dict[str, Any]

    @classmethod
    def of(cls, pub_like: Any, precision: float | None) -> Self:
        """Read anything that Qiskit takes for a PUB. Its own precision comes first."""
        try:
            pub = EstimatorPub.coerce(pub_like, precision)
        except (QiskitError, TypeError, ValueError) as error:
            raise InputError(f"A PUB cannot be read: {error}") from error
        circuit, bindings = pub.circuit, pub.parameter_values
        shape = pub.observables.shape
        sums = [pauli_sum(pub.observables[at], circuit.num_qubits) for at in np.ndindex(shape)]
        acts = np.zeros(circuit.num_qubits, dtype=bool)
        for one in sums:
            acts |= one.letters.any(axis=0)
        sums = [PauliSum(one.letters[:, acts], one.coefficients) for one in sums]

        values = bindings.as_array(circuit.parameters).reshape(
            bindings.size, circuit.num_parameters
        )
        if not np.isfinite(values).all():
            raise InputError("A PUB has NaN or infinite parameter values; give finite ones.")
        rows, columns = np.broadcast_arrays(
            np.arange(bindings.size).reshape(bindings.shape), np.arange(len(sums)).reshape(shape)
        )
        order = np.argsort(rows, axis=None, kind="stable")
        # Broadcasting pairs every row with equally many observables.
        asked = columns.ravel()[order].reshape((bindings.size, -1) if order.size else (0, 0))
        return cls(
            # As in Qiskit, observables are laid out on the circuit's own qubits.
            read_state(circuit, virtual=False).only(np.flatnonzero(acts).tolist()),
            values,
            [[sums[column] for column in row] for row in asked],
            checked_precision(pub.precision),
            np.argsort(order).reshape(pub.shape),
            dict(circuit.metadata),
        )

    def constants(self) -> Answer:
        """Return the answer of a task whose observables act on no qubit."""
        rows = self.observables
        return [[Estimate(float(one.coefficients.sum()), 0.0) for one in row] for row in rows], {}

    def result(self, answer: Answer) -> PubResult:
        """Lay an answer out in the PUB's shape."""
        estimates, metadata = answer
        table = [(e.value, e.stderr, e.calibration_stderr) for row in estimates for e in row]
        evs, stds, calibration_stds = (
            np.asarray(column[self.places]) for column in np.reshape(table, (-1, 3)).T
        )
        data = DataBin(evs=evs, stds=stds, calibration_stds=calibration_stds, shape=evs.shape)
        known = {"target_precision": self.precision, "circuit_metadata": self.metadata}
        return PubResult(data, known | metadata)


class PubEstimator(BaseEstimatorV2):  # type: ignore[misc]
    """An estimator that checks and compiles all of its PUBs before it runs any."""

    def __init__(self, backend: object, default_precision: float | None, seed: Seed) -> None:
        self._default_precision = checked_precision(default_precision)
        circuit_sdk(backend)
        self._backend, self._rng = backend, generator(seed)

    @property
    def backend(self) -> object:
        """Where the circuits run."""
        return self._backend

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> "FinishedJob":
        """Estimate each PUB, and return a job that is already done.

        Args:
            pubs: Tuples ``(circuit, observables[, parameter_values[, precision]])``.
            precision: The standard error to reach, for the PUBs that name none.

        Raises:
            InputError: A PUB cannot run as it is. Nothing has been submitted.
            BackendError: A job failed, or did not return the shots asked for.
        """
        if not is_iterable(pubs):
            raise InputError(f"pubs has type {type(pubs).__name__}; give a list of PUBs.")
        precision = self._default_precision if precision is None else checked_precision(precision)
        tasks = [Task.of(pub, precision) for pub in pubs]
        calls = [
            self._prepare(task) if task.state.ends and task.observables else task.constants
            for task in tasks
        ]
        results = [task.result(call()) for task, call in zip(tasks, calls, strict=True)]
        return FinishedJob(PrimitiveResult(results, {"version": 2}))

    @abstractmethod
    def _prepare(self, task: Task) -> Callable[[], Answer]:
        """Compile a task, and return the call that spends device time on it."""


class FinishedJob(BasePrimitiveJob):  # type: ignore[misc]
    """The job of a call that blocked, so that its errors and warnings reached the caller."""

    def __init__(self, result: PrimitiveResult) -> None:
        super().__init__(str(uuid.uuid4()))
        self._result = result

    def result(self) -> PrimitiveResult:
        """Return one result for each PUB."""
        return self._result

    def status(self) -> JobStatus:
        """Return ``JobStatus.DONE``."""
        return JobStatus.DONE

    def done(self) -> bool:
        """Return ``True``."""
        return True

    def running(self) -> bool:
        """Return ``False``."""
        return False

    def cancelled(self) -> bool:
        """Return ``False``."""
        return False

    def in_final_state(self) -> bool:
        """Return ``True``."""
        return True

    def cancel(self) -> bool:
        """Return ``False``, as nothing is left to cancel."""
        return False


def checked_precision(precision: object) -> float | None:
    """Return a standard error that shots can reach, or ``None``."""
    if precision is None:
        return None
    if isinstance(precision, Real) and 0 < float(precision) < math.inf:
        return float(precision)
    raise InputError(f"precision is {precision!r}; shots reach only a positive one. Give that.")


def calibration_goal(fixed: RealArray, had: int, most: int) -> float:
    """Return the shots at which a calibration of ``had`` takes at most half of the variance.

    ``fixed`` is its variance in each estimate, in units of the one to reach.
    """
    return max(had, min(2 * _MARGIN * fixed.max() * had, most)) if fixed.max() > 1 / 2 else had


def row_goals(
    scatter: RealArray, fixed: RealArray, sizes: IntArray, most: IntArray | int
) -> IntArray:
    """Return how far each row's data must grow from ``sizes``, up to ``most``.

    ``scatter`` and ``fixed`` are the variances from those data and from the calibration, in units
    of the one to reach, of shape ``(rows, observables)``.
    """
    # Where the calibration alone misses the precision, no number of shots would reach it.
    growth = (scatter / np.where(fixed < 1, 1 - fixed, 1)).max(axis=1)
    wanted = np.minimum(np.ceil(_MARGIN * growth * sizes), most)
    return np.where(growth > 1, np.maximum(wanted, sizes), sizes).astype(np.int64)


def warn_if_missed(estimates: Sequence[Sequence[Estimate]], precision: float) -> None:
    """Warn if an error bar is above the precision that was asked for."""
    worst = max((one for row in estimates for one in row), key=lambda one: one.stderr)
    if worst.stderr > precision:
        warnings.warn(
            f"An error bar is {worst.stderr:.3g}, above the precision {precision:.3g}, and "
            f"{worst.calibration_stderr:.3g} of it is the calibration's. Raise max_shots, or give "
            "a longer calibration.",
            QMTWarning,
            stacklevel=5,
        )
