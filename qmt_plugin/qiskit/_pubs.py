"""What every estimator primitive shares: reading PUBs, broadcasting, results and the job."""

import uuid
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives import BaseEstimatorV2, BasePrimitiveJob, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.primitives.containers.object_array import object_array
from qiskit.providers import JobStatus
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

from qmt_plugin._checks import generator, is_iterable, standard_error, whole_number
from qmt_plugin._errors import InputError
from qmt_plugin._estimate import Estimate
from qmt_plugin._extras import is_instance
from qmt_plugin._types import CircuitBackend, IntArray, RealArray, Seed
from qmt_plugin.backends._device import CircuitDevice
from qmt_plugin.circuits._expansion import UnboundError
from qmt_plugin.circuits._state import State, read_state
from qmt_plugin.experiments._acquisition import (
    MOST_ROUNDS,
    Acquisition,
    Answer,
    Calibrator,
    acquire,
    answer_of,
)
from qmt_plugin.experiments._tailored_acquisition import Memory
from qmt_plugin.jobs._resume import resumable
from qmt_plugin.operators._observables import PauliSum, pauli_sum
from qmt_plugin.tailoring._tailor import Goal

# Qiskit takes smaller coefficients for rounding errors, whatever the observable's unit.
_RESIDUE = 1e-8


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
        shots: Those of each row, if it is a sampler's.
    """

    state: State
    values: RealArray
    observables: list[list[PauliSum]]
    precision: float | None
    places: IntArray
    metadata: dict[str, Any]
    shots: int | None = None

    @classmethod
    def of(cls, pub_like: Any, precision: float | None, whole_projectors: bool) -> Self:
        """Read a PUB, whose circuit may be Qibo's too. Its own precision comes first."""
        written: Any = pub_like[0] if isinstance(pub_like, Sequence) and pub_like else None
        if from_qibo := is_instance(written, "qibo", "Circuit"):
            pub_like = (QuantumCircuit(written.nqubits), *pub_like[1:])
        try:
            pub_like, read = _taken_out(pub_like, whole_projectors)
            pub = EstimatorPub.coerce(pub_like, precision)
        except (QiskitError, TypeError, ValueError) as error:
            raise InputError(f"A PUB cannot be read: {error}") from error
        circuit, bindings = pub.circuit, pub.parameter_values
        shape = pub.observables.shape
        sums = [
            pauli_sum(read.get(at) or pub.observables[at], circuit.num_qubits, whole_projectors)
            for at in np.ndindex(shape)
        ]
        acts = np.zeros(circuit.num_qubits, dtype=bool)
        for one in sums:
            acts |= one.letters.any(axis=0)
        sums = [PauliSum(one.letters[:, acts], one.coefficients) for one in sums]

        values = parameter_rows(pub)
        rows, columns = np.broadcast_arrays(
            np.arange(bindings.size).reshape(bindings.shape), np.arange(len(sums)).reshape(shape)
        )
        order = np.argsort(rows, axis=None, kind="stable")
        # Broadcasting pairs every row with equally many observables.
        asked = columns.ravel()[order].reshape((bindings.size, -1) if order.size else (0, 0))
        # As in Qiskit, observables are laid out on the circuit's own qubits.
        state = read_state(written if from_qibo else circuit, virtual=False)
        return cls(
            state.only(np.flatnonzero(acts).tolist()),
            values,
            [[sums[column] for column in row] for row in asked],
            standard_error(pub.precision),
            np.argsort(order).reshape(pub.shape),
            dict(circuit.metadata),
        )

    def by_row(self) -> list[Self]:
        """Return a task for each row of parameters. Only their answers are of use."""
        pairs = zip(self.values, self.observables, strict=True)
        return [replace(self, values=values[None], observables=[row]) for values, row in pairs]

    def constants(self) -> Answer:
        """Return the answer of a task whose observables act on no qubit."""
        rows = self.observables
        return [[Estimate(float(one.coefficients.sum()), 0.0) for one in row] for row in rows], {
            "total_shots": 0,
            "calibration_shots": 0,
        }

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


def _taken_out(
    pub_like: Any, whole_projectors: bool
) -> tuple[Any, dict[tuple[int, ...], PauliSum]]:
    """Return a PUB with stand-ins for its sums of terms, and those sums by their places.

    Qiskit would silently drop terms below a fixed size, which in a small unit can be any of them.
    """
    if not isinstance(pub_like, Sequence) or len(pub_like) < 2:
        return pub_like, {}
    given, read = object_array(pub_like[1], list_types=(PauliList,)), {}
    for at in np.ndindex(given.shape):
        if (found := _read_sum(given[at], whole_projectors)) is not None:
            largest = np.abs(found.split()[1].coefficients).max(initial=0)
            kept = np.abs(found.coefficients) >= _RESIDUE * min(largest, 1)
            read[at] = PauliSum(found.letters[kept], found.coefficients[kept])
            given[at] = "I" * found.letters.shape[1]
    return (pub_like[0], given, *pub_like[2:]) if read else pub_like, read


def _read_sum(observable: Any, whole_projectors: bool) -> PauliSum | None:
    """Read a sum of terms at its own width. Anything else is Qiskit's to read or refuse."""
    if isinstance(observable, Mapping) and observable:
        if not all(isinstance(key, str | Pauli) for key in observable):
            return None
        terms: dict[str, complex] = {}
        for key, value in observable.items():
            ((label, sign),) = [(key, 1)] if isinstance(key, str) else SparsePauliOp(key).to_list()
            terms[label] = terms.get(label, 0) + sign * value
        observable, width = terms, len(label)
    elif isinstance(observable, SparsePauliOp | SparseObservable):
        width = observable.num_qubits
    elif hasattr(observable, "nqubits"):
        width = observable.nqubits
    else:
        return None
    found = pauli_sum(observable, width, whole_projectors)
    return found if len(found.letters) else None


def parameter_rows(pub: Any) -> RealArray:
    """Return the parameter values of a PUB, of shape ``(rows, parameters)``."""
    circuit, bindings = pub.circuit, pub.parameter_values
    values = bindings.as_array(circuit.parameters).reshape(bindings.size, circuit.num_parameters)
    if not np.isfinite(values).all():
        raise InputError("A PUB has NaN or infinite parameter values; give finite ones.")
    return values


class PubEstimator(BaseEstimatorV2):  # type: ignore[misc]
    """An estimator that checks and compiles all of its PUBs before it runs any."""

    _calibrator: Calibrator[Any]
    # Whether it takes a product of many projectors as it is, and not as Pauli strings.
    _takes_projectors = False

    def __init__(
        self,
        backend: CircuitBackend,
        default_precision: float | None,
        seed: Seed,
        relaxation_time: float | None,
        max_shots: int,
        rounds: int | None,
    ) -> None:
        self._max_shots, self._memory = whole_number(max_shots, "max_shots"), Memory()
        self._rounds = None if rounds is None else whole_number(rounds, "rounds")
        self._default_precision = standard_error(default_precision)
        CircuitDevice.of(backend, relaxation_time)
        self._backend, self._rng, self._relaxation_time = backend, generator(seed), relaxation_time

    @property
    def backend(self) -> CircuitBackend:
        """Where the circuits run."""
        return self._backend

    @property
    def default_precision(self) -> float | None:
        """The standard error to reach, where a call names none."""
        return self._default_precision

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> "FinishedJob":
        """Estimate each PUB, and return a job that is already done.

        Args:
            pubs: Tuples ``(circuit, observables[, parameter_values[, precision]])``.
            precision: The standard error to reach, for the PUBs that name none.

        Raises:
            InputError: A PUB cannot run as it is. Nothing has been submitted.
            BackendError: A job failed, or did not return the shots asked for. Like any error
                that ends a call, it carries the shots so far as ``partial``.
        """
        if not is_iterable(pubs):
            raise InputError(f"pubs has type {type(pubs).__name__}; give a list of PUBs.")
        precision = self._default_precision if precision is None else standard_error(precision)
        tasks = [Task.of(pub, precision, self._takes_projectors) for pub in pubs]
        results = []
        with self._acquired(tasks) as plans:
            for task, plan in zip(tasks, plans, strict=True):
                results.append(task.result(answer_of(plan) if plan else task.constants()))
        return FinishedJob(results)

    @contextmanager
    def _acquired(self, tasks: Sequence[Task]) -> Iterator[list[list[Any]]]:
        """Take each task's shots. An error in the block carries them too."""
        # The backend's options may have changed since the last call.
        device = CircuitDevice.of(self._backend, self._relaxation_time)
        self._preview(tasks)
        self._calibrator.begin_call()
        plans = [self._plan(device, task) for task in tasks]
        parts = [part for plan in plans for part in plan]
        # Without a queue there is nothing to share, and each PUB may need its own calibration.
        shares = device.is_remote
        with resumable(self, partial(device.facts, ()), self._rng, None, can_resume=False):
            for wave in filter(None, [parts] if shares else [[part] for part in parts]):
                acquire(wave, self._calibrator, shares, self._rng, self._rounds or MOST_ROUNDS)
            yield plans

    def _preview(self, tasks: Sequence[Task]) -> None:
        """Settle whatever all tasks of a call must agree on."""

    def _goal(self, device: CircuitDevice, task: Task, shots: int) -> Goal:
        """Return what each row of a task is to achieve with so many shots, or more."""
        if task.shots is not None:
            return Goal(task.shots, rounds=1, unit=task.shots)
        rounds = self._rounds or (1 if device.is_remote and task.precision is None else None)
        return Goal(
            shots, task.precision, self._max_shots, rounds, device.is_remote, may_repeat=True
        )

    def _plan(self, device: CircuitDevice, task: Task) -> list[Acquisition]:
        """Compile a task whole if that can be, and else row by row."""
        if not task.state.ends or not task.observables:
            return []
        try:
            return [self._compiled(device, task)]
        except UnboundError:
            return [self._compiled(device, row) for row in task.by_row()]

    @abstractmethod
    def _compiled(self, device: CircuitDevice, task: Task) -> Acquisition:
        """Compile a task, and refuse it if the device cannot run it."""


class FinishedJob(BasePrimitiveJob):  # type: ignore[misc]
    """The job of a call that blocked, so that its errors and warnings reached the caller."""

    def __init__(self, results: Sequence[PubResult]) -> None:
        super().__init__(str(uuid.uuid4()))
        total = sum(result.metadata["total_shots"] for result in results)
        self._result = PrimitiveResult(results, {"version": 2, "total_shots": total})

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
