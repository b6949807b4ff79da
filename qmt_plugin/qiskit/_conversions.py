"""A readout model in the forms that Qiskit Experiments takes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from qiskit.quantum_info import DensityMatrix, Operator, partial_trace
from qiskit_experiments.data_processing import (
    BaseReadoutMitigator,
    CorrelatedReadoutMitigator,
    LocalReadoutMitigator,
)
from qiskit_experiments.library.tomography.basis import (
    LocalMeasurementBasis,
    PauliMeasurementBasis,
)

from qmt_plugin.base._checks import instance_of, qubit_numbers, require_room
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._types import ComplexArray, RealArray
from qmt_plugin.detectors._cluster_readout import ClusterReadout
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._qubits import MeasuredQubits, read_measured


def readout_mitigator(model: ReadoutModel, qubits: Iterable[int]) -> BaseReadoutMitigator:
    """Return the mitigator of Qiskit Experiments for counts from these qubits.

    It is a ``CorrelatedReadoutMitigator`` if two of them share a cluster, and otherwise a
    ``LocalReadoutMitigator``. Either holds assignment matrices alone, and so knows nothing of a
    tilt that is left, or of the calibration's uncertainty.

    Args:
        model: The calibration.
        qubits: The physical qubit behind each clbit. For a compiled circuit, give its
            ``measured_qubits`` unchanged.

    Example:
        >>> from qiskit.result import Counts
        >>> model = qmt.ReadoutModel.from_assignment({0: [[0.98, 0.1], [0.02, 0.9]]})
        >>> mitigator = qmt.qiskit.readout_mitigator(model, [0])
        >>> value, _ = mitigator.expectation_value(Counts({"0": 100, "1": 900}))
        >>> print(round(value, 3))
        -1.0
    """
    numbers, readouts = _sites(model, qubits)
    if len(readouts) == len(numbers):
        by_clbit = sorted(readouts, key=lambda readout: readout.clbits)
        return _LocalMitigator([_assignment(readout) for readout in by_clbit], numbers)
    size = 2 ** len(numbers)
    require_room((size, size), "A joint assignment matrix", "Use model.expectation_value.")
    matrix = np.ones((size, size))
    for readout in readouts:
        outcomes = _outcomes(readout, size)
        matrix *= _assignment(readout)[np.ix_(outcomes, outcomes)]
    return _CorrelatedMitigator(matrix, numbers)


def measurement_basis(model: ReadoutModel, physical_qubits: Iterable[int]) -> LocalMeasurementBasis:
    """Return the Pauli basis with the measured POVMs, tilts included, for ``StateTomography``.

    Args:
        model: The calibration.
        physical_qubits: Those that the tomography measures, in its order.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> from qiskit_experiments.library import StateTomography
        >>> tilted = qmt.POVM([[[0.9, 0.3], [0.3, 0.1]], [[0.1, -0.3], [-0.3, 0.9]]])
        >>> model = qmt.ReadoutModel({(0,): tilted})
        >>> backend = AerSimulator(noise_model=qmt.qiskit.noise_model(model), seed_simulator=1)
        >>> basis = qmt.qiskit.measurement_basis(model, [0])
        >>> tomography = StateTomography(QuantumCircuit(1), measurement_basis=basis)
        >>> data = tomography.run(backend, backend_run=True, shots=10_000)
        >>> state = data.analysis_results("state", dataframe=True).iloc[0].value
        >>> state.probabilities().round(1).tolist()  # The plain basis gives [0.9, 0.1].
        [1.0, 0.0]
    """
    numbers, readouts = _sites(model, read_measured(physical_qubits)[0])
    povms: dict[tuple[int, ...], object] = {
        (qubit,): {(0,): list(_effects(model, *_sites(model, [qubit])[1]))} for qubit in numbers
    }
    if len(readouts) < len(numbers):
        povms[tuple(numbers)] = {(0,) * len(numbers): _joint_effects(model, readouts)}
        warn(
            f"Qubits {numbers} have crosstalk, which the default fitter of StateTomography "
            "ignores. Set its analysis option fitter='cvxpy_gaussian_lstsq'."
        )
    pauli = PauliMeasurementBasis()
    rotations = [pauli.circuit([axis]).remove_final_measurements(False) for axis in range(3)]
    return LocalMeasurementBasis("CalibratedPauliBasis", rotations, qubit_povms=povms)


class _InGivenOrder(BaseReadoutMitigator):  # type: ignore[misc]
    """Keeps a mitigator right when its qubits do not rise, as is usual after routing.

    Qiskit Experiments sorts the counts' bits by physical qubit, but not its matrices. So the work
    goes to a twin whose qubits are numbered by clbit.
    """

    _kind: Any

    def expectation_value(
        self, data: Any, diagonal: Any = None, qubits: Any = None, *args: Any, **options: Any
    ) -> Any:
        return self._twin().expectation_value(
            data, diagonal, self._places(qubits), *args, **options
        )

    def quasi_probabilities(self, data: Any, qubits: Any = None, *args: Any, **options: Any) -> Any:
        return self._twin().quasi_probabilities(data, self._places(qubits), *args, **options)

    def _twin(self) -> BaseReadoutMitigator:
        return self._kind(**self.settings | {"qubits": None})

    def _places(self, qubits: Iterable[int] | None) -> list[int]:
        known = list(self.qubits)
        asked = known if qubits is None else list(qubits)
        if asked != [qubit for qubit in known if qubit in asked]:
            raise InputError(f"qubits is {asked}; give some of {known}, in that order.")
        return [known.index(qubit) for qubit in asked]


class _LocalMitigator(_InGivenOrder, LocalReadoutMitigator):  # type: ignore[misc]
    _kind = LocalReadoutMitigator


class _CorrelatedMitigator(_InGivenOrder, CorrelatedReadoutMitigator):  # type: ignore[misc]
    _kind = CorrelatedReadoutMitigator


def _sites(model: ReadoutModel, qubits: object) -> tuple[list[int], list[ClusterReadout]]:
    names, corrections = read_measured(qubits)
    known = [name for name in names if name is not None]
    if len(set(known)) < len(names):
        raise InputError(
            f"The qubits are {names}; Qiskit Experiments needs a different one for every clbit."
        )
    _, readouts = instance_of(model, "model", ReadoutModel)._sites(
        MeasuredQubits(names, corrections)
    )
    for readout in readouts:
        # It raises where a detector is dead.
        _ = readout.inverse
    return qubit_numbers(known, "Qiskit numbers its qubits from 0."), readouts


def _assignment(readout: ClusterReadout) -> RealArray:
    # After an axis correction, shot noise can leave an entry below zero, which Qiskit refuses.
    matrix = readout.assignment.clip(0)
    return matrix / matrix.sum(axis=0)


def _outcomes(readout: ClusterReadout, size: int) -> list[int]:
    """Return the cluster's outcome within each outcome of all clbits."""
    places = list(enumerate(readout.clbits))
    return [sum((whole >> clbit & 1) << bit for bit, clbit in places) for whole in range(size)]


def _effects(model: ReadoutModel, readout: ClusterReadout) -> ComplexArray:
    """Return a cluster's effects, with the qubits that are not read maximally mixed."""
    whole = model._povm_with_leakage(readout.cluster).effects
    unread = [place for place in range(len(readout.cluster.qubits)) if place not in readout.reads]
    sums = [
        whole[readout.seen == outcome].sum(axis=0) for outcome in range(2 ** len(readout.reads))
    ]
    return np.array([partial_trace(total, unread).data for total in sums]) / 2 ** len(unread)


def _joint_effects(model: ReadoutModel, readouts: list[ClusterReadout]) -> list[DensityMatrix]:
    size = 2 ** sum(len(readout.clbits) for readout in readouts)
    require_room((size,) * 3, "The joint POVM", "Take fewer qubits.")
    joint = [Operator(np.eye(size))] * size
    for readout in readouts:
        effects = _effects(model, readout)[_outcomes(readout, size)]
        joint = [
            effect.compose(part, readout.clbits)
            for effect, part in zip(joint, effects, strict=True)
        ]
    return [DensityMatrix(effect.data) for effect in joint]
