"""What every estimator primitive shares: reading PUBs, broadcasting, results and the job."""

import uuid
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.exceptions import QiskitError
from qiskit.primitives import BaseEstimatorV2, BasePrimitiveJob, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.primitives.containers.object_array import object_array
from qiskit.providers import JobStatus
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

from qmt_plugin.base._checks import is_iterable, standard_error
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._extras import is_instance
from qmt_plugin.base._files import FilePath
from qmt_plugin.base._types import CircuitBackend, IntArray, RealArray
from qmt_plugin.circuits._state import read_state, with_values
from qmt_plugin.experiments.states._acquisition import Acquisition
from qmt_plugin.experiments.states._estimation import Estimation, Task
from qmt_plugin.experiments.states._loop import shots_spent, warn_if_missed
from qmt_plugin.operators._observables import PauliSum, Whole, pauli_sum
from qmt_plugin.preparation._preparation import Preparation, truth_of
from qmt_plugin.uncertainty._estimate import Estimate

# Qiskit takes smaller coefficients for rounding errors, whatever the observable's unit.
_RESIDUE = 1e-8


class EstimatorResult(PubResult):  # type: ignore[misc]
    """The result of one PUB.

    Attributes:
        estimates: Its values as ``Estimate`` objects, in an array of the shape of ``data.evs``.
            They know which shots and calibrations they share with any others.
    """

    __slots__ = ("estimates",)
    estimates: Any


@dataclass(frozen=True, eq=False)
class _Pub:
    """One PUB, with each row of parameters listed once however it is broadcast.

    Attributes:
        tasks: Its rows, all in one task or each in its own.
        places: For each entry of the result, its position among all rows' observables.
        metadata: What its result says of it.
    """

    tasks: list[Task]
    places: IntArray
    metadata: dict[str, Any]

    @classmethod
    def of(cls, pub_like: Any, precision: float | None, whole_projectors: Whole) -> Self:
        """Read a PUB, whose circuit may be Qibo's too. Its own precision comes first."""
        pub_like, written = with_stand_in(pub_like, values_at=2)
        try:
            pub_like, read = _taken_out(pub_like, whole_projectors, widens=written is not None)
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
        for observable in sums:
            acts |= observable.letters.any(axis=0)
        sums = [
            PauliSum(observable.letters[:, acts], observable.coefficients) for observable in sums
        ]

        rows, columns = np.broadcast_arrays(
            np.arange(bindings.size).reshape(bindings.shape), np.arange(len(sums)).reshape(shape)
        )
        order = np.argsort(rows, axis=None, kind="stable")
        # Broadcasting pairs every row with equally many observables.
        asked = columns.ravel()[order].reshape((bindings.size, -1) if order.size else (0, 0))
        observables = [[sums[column] for column in row] for row in asked]
        precision, tasks = standard_error(pub.precision), []
        for bound, values, chosen in variants(pub, written):
            # As in Qiskit, observables are laid out on the circuit's own qubits.
            state = read_state(bound, virtual=False).only(np.flatnonzero(acts).tolist())
            tasks.append(Task(state, values, observables[chosen], precision))
        known = {"target_precision": precision, "circuit_metadata": dict(circuit.metadata)}
        return cls(tasks, np.argsort(order).reshape(pub.shape), known)

    def result(self, rows: Sequence[Sequence[Estimate]], metadata: dict[str, Any]) -> PubResult:
        """Lay each row's estimates out in the PUB's shape."""
        found = np.array([estimate for row in rows for estimate in row], dtype=object)
        table = [(e.value, e.stderr, e.calibration_stderr) for e in found]
        evs, stds, calibration_stds = (
            np.asarray(column[self.places]) for column in np.reshape(table, (-1, 3)).T
        )
        data = DataBin(evs=evs, stds=stds, calibration_stds=calibration_stds, shape=evs.shape)
        result = EstimatorResult(data, self.metadata | metadata)
        result.estimates = found[self.places]
        return result


def with_stand_in(pub_like: Any, values_at: int) -> tuple[Any, Any]:
    """Return a PUB that Qiskit can broadcast, and the Qibo circuit that it stands for, if any."""
    if is_instance(pub_like, "qibo", "Circuit"):
        pub_like = (pub_like,)
    written: Any = pub_like[0] if isinstance(pub_like, Sequence) and pub_like else None
    if not is_instance(written, "qibo", "Circuit"):
        return pub_like, None
    stand_in = QuantumCircuit(written.nqubits)
    if len(pub_like) > values_at and pub_like[values_at] is not None:
        for angle in ParameterVector("θ", len(written.get_parameters("flatlist"))):
            stand_in.rz(angle, 0)
    return (stand_in, *pub_like[1:]), written


def variants(pub: Any, written: Any) -> list[tuple[Any, RealArray, slice]]:
    """Return a PUB's circuits, each with its parameter values and their rows.

    A Qibo circuit holds its own values, so there is one for each row.
    """
    circuit, bindings = pub.circuit, pub.parameter_values
    values = bindings.as_array(circuit.parameters).reshape(bindings.size, circuit.num_parameters)
    if not np.isfinite(values).all():
        raise InputError("A PUB has NaN or infinite parameter values; give finite ones.")
    if written is None or not values.size:
        return [(circuit if written is None else written, values, slice(None))]
    bound = (with_values(written, row.tolist())[0] for row in values)
    return [(circuit, np.zeros((1, 0)), slice(row, row + 1)) for row, circuit in enumerate(bound)]


def _taken_out(
    pub_like: Any, whole_projectors: Whole, widens: bool
) -> tuple[Any, dict[tuple[int, ...], PauliSum]]:
    """Return a PUB with stand-ins for its sums of terms, and those sums by their places.

    Qiskit would silently drop terms below a fixed size, which in a small unit can be any of them.
    If it ``widens``, a Qibo Hamiltonian may end before the circuit does.
    """
    if not isinstance(pub_like, Sequence) or len(pub_like) < 2:
        return pub_like, {}
    given, read = object_array(pub_like[1], list_types=(PauliList,)), {}
    for at in np.ndindex(given.shape):
        if (found := _read_sum(given[at], whole_projectors)) is not None:
            largest = np.abs(found.split()[1].coefficients).max(initial=0)
            kept = np.abs(found.coefficients) >= _RESIDUE * min(largest, 1)
            letters = found.letters[kept]
            if widens and hasattr(given[at], "nqubits"):
                letters = np.pad(
                    letters, ((0, 0), (0, max(0, pub_like[0].num_qubits - letters.shape[1])))
                )
            read[at], given[at] = (
                PauliSum(letters, found.coefficients[kept]),
                "I" * letters.shape[1],
            )
    return (pub_like[0], given, *pub_like[2:]) if read else pub_like, read


def _read_sum(observable: Any, whole_projectors: Whole) -> PauliSum | None:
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


class PubEstimator(BaseEstimatorV2):  # type: ignore[misc]
    """An estimator that checks and compiles all of its PUBs before it runs any."""

    # Whether it takes a product of many projectors as it is, and not as Pauli strings.
    _takes_projectors: Whole = False

    def __init__(self, estimation: Estimation, default_precision: float | None) -> None:
        self._estimation, self._default_precision = estimation, standard_error(default_precision)

    @property
    def backend(self) -> CircuitBackend:
        """Where the circuits run."""
        return self._estimation.backend

    @property
    def default_precision(self) -> float | None:
        """The standard error to reach, where a call names none."""
        return self._default_precision

    @property
    def preparation(self) -> Preparation | None:
        """The errors of preparation that its calibration knows, if any."""
        return getattr(self._estimation.calibrator.calibration, "preparation", None)

    def run(
        self,
        pubs: Iterable[EstimatorPubLike],
        *,
        precision: float | None = None,
        checkpoint: FilePath | None = None,
    ) -> "FinishedJob":
        """Estimate each PUB, and return a job that is already done.

        Each result also holds its values as ``estimates``, which combine with their covariances.

        Args:
            pubs: Tuples ``(circuit, observables[, parameter_values[, precision]])``.
            precision: The standard error to reach, for the PUBs that name none.
            checkpoint: A file that keeps every job of this call as it finishes. The same call
                resumes from it, on an estimator that has made the same calls before.

        Raises:
            InputError: A PUB cannot run as it is. Nothing has been submitted.
            BackendError: A job failed, or did not return the shots asked for. Like any error
                that ends a call, it carries the shots so far as ``partial``.
        """
        if not is_iterable(pubs):
            raise InputError(f"pubs has type {type(pubs).__name__}; give a list of PUBs.")
        precision = self._default_precision if precision is None else standard_error(precision)
        read = [_Pub.of(pub, precision, self._takes_projectors) for pub in pubs]
        with self._acquired([pub.tasks for pub in read], checkpoint) as (plans, _):
            return FinishedJob([*map(self._result, read, plans)])

    def _acquired(self, groups: Sequence[Sequence[Task]], checkpoint: FilePath | None) -> Any:
        return self._estimation.acquired(self, groups, checkpoint)

    def _estimates(
        self, tasks: Sequence[Task], parts: Sequence[Acquisition]
    ) -> list[list[Estimate]]:
        """Return those of each row. Tasks without parts ask only for constants."""
        if parts:
            return [row for part in parts for row in part.estimates()]
        rows = (row for task in tasks for row in task.observables)
        return [
            [Estimate(float(observable.coefficients.sum()), 0.0) for observable in row]
            for row in rows
        ]

    def _result(self, pub: _Pub, parts: Sequence[Acquisition]) -> PubResult:
        estimates = self._estimates(pub.tasks, parts)
        if not parts:
            return pub.result(estimates, shots_spent(parts))
        warn_if_missed(parts)
        metadata: dict[str, Any] = {}
        for part in parts:
            rounds = (
                {}
                if part.is_drawn
                else {"rounds": [len(planner.stages) for planner in part.planners]}
            )
            for key, value in (self._sizes(part) | rounds).items():
                metadata[key] = (
                    [*metadata.get(key, ()), *value] if isinstance(value, list) else value
                )
        qubits = dict.fromkeys(qubit for part in parts for qubit in part.sampler.layer.qubits)
        truth = truth_of(parts[-1].preparation, parts[-1].sampler.undoes_excitation)
        metadata |= {"physical_qubits": list(qubits), "preparation": truth}
        return pub.result(estimates, metadata | shots_spent(parts))

    @abstractmethod
    def _sizes(self, part: Acquisition) -> dict[str, Any]:
        """Return the metadata of how many shots each row took."""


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
