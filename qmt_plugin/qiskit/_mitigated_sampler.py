"""Qiskit's sampler interface on top of readout mitigation."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from qiskit import ClassicalRegister
from qiskit.exceptions import QiskitError
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike

from qmt_plugin.base._checks import is_iterable, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import FilePath
from qmt_plugin.base._types import Bits, CircuitBackend, Seed
from qmt_plugin.circuits._state import read_sampled
from qmt_plugin.detectors._cluster_readout import ClusterReadout
from qmt_plugin.detectors._rotated_readout import RotatedReadout
from qmt_plugin.experiments.states._acquisition import Acquisition
from qmt_plugin.experiments.states._estimation import Task
from qmt_plugin.experiments.states._loop import shots_spent
from qmt_plugin.operators._observables import pauli_sum
from qmt_plugin.preparation._preparation import PreparationChoice, PreparationLike
from qmt_plugin.primitives._pubs import FinishedJob, variants, with_stand_in
from qmt_plugin.qiskit._corrected_bits import CorrectedResult, corrected
from qmt_plugin.qiskit._mitigated_estimator import MitigatedEstimator
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._quasi import (
    DEFAULT_OUTCOMES,
    EXACT_CLBITS,
    QuasiProbabilities,
    quasi_probabilities,
)
from qmt_plugin.readout._reweighting import reweighted
from qmt_plugin.readout._shots import Shots
from qmt_plugin.shadows._calibration import ShadowCalibration

# All strings get a quasi-probability while they are at most so many times the shots.
_STRINGS_PER_SHOT = 16


class MitigatedSampler(BaseSamplerV2):  # type: ignore[misc]
    """A ``SamplerV2`` whose bit arrays are drawn from the measured shots, with weights.

    The weights make the means of every Z and ZZ unbiased, and the chances of frequent strings too.
    A result's metadata hold the measured bit arrays as ``"raw"``, each of those shots' weight as
    ``"weights"``, and the ``"quasi_probabilities"``. Circuits may be Qiskit's or Qibo's, transpiled
    or not, and all measurements must come at their end. A qubit is read once, into however many
    clbits it is measured.

    Args:
        backend: A Qiskit ``BackendV2`` or ``SamplerV2``, or a Qibo or Qibolab backend.
        model: As in ``MitigatedEstimator``.
        default_shots: The shots of a PUB, where neither it nor the call names any.
        calibration_shots: The shots of each calibration circuit. The default is those of the first
            call's PUBs, but at least 1,000.
        seed: Fixes the draws, and on a simulator the results of a sequence of calls.
        relaxation_time: On Qibolab, the nanoseconds between shots, if not the platform's.
        check_calibration: As in ``MitigatedEstimator``.
        preparation: As in ``ReadoutCalibration``.
        check_drift: As in ``MitigatedEstimator``.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> flipped = QuantumCircuit(2)
        >>> _ = flipped.x(0), flipped.measure_all()
        >>> (result,) = qmt.qiskit.MitigatedSampler(AerSimulator(), seed=1).run([flipped]).result()
        >>> result.metadata["raw"]["meas"].get_counts()
        {'01': 1024}
    """

    def __init__(
        self,
        backend: CircuitBackend,
        model: ReadoutModel | ShadowCalibration | None = None,
        *,
        default_shots: int = 1024,
        calibration_shots: int | None = None,
        seed: Seed = None,
        relaxation_time: float | None = None,
        check_calibration: bool = True,
        preparation: PreparationLike = "ideal",
        check_drift: bool = True,
    ) -> None:
        self._default_shots = whole_number(default_shots, "default_shots")
        PreparationChoice.of(preparation, has_state=False)
        if isinstance(model, ReadoutModel):
            model._require_bits()
        self._estimator = MitigatedEstimator(
            backend,
            model,
            shots=2,
            calibration_shots=calibration_shots,
            seed=seed,
            relaxation_time=relaxation_time,
            check_calibration=check_calibration,
            preparation=preparation,
            check_drift=check_drift,
        )

    @property
    def backend(self) -> CircuitBackend:
        """Where the circuits run."""
        return self._estimator.backend

    # Qiskit Experiments looks for it by this name.
    _backend = backend

    @property
    def default_shots(self) -> int:
        """The shots of a PUB, where neither it nor the call names any."""
        return self._default_shots

    @property
    def model(self) -> ReadoutModel | ShadowCalibration | None:
        """The calibration of all qubits so far."""
        return self._estimator.model

    def run(
        self,
        pubs: Iterable[SamplerPubLike],
        *,
        shots: int | None = None,
        checkpoint: FilePath | None = None,
    ) -> FinishedJob:
        """Sample each PUB, and return a job that is already done.

        Args:
            pubs: Circuits, or tuples ``(circuit[, parameter_values[, shots]])``.
            shots: Those of the PUBs that name none.
            checkpoint: As in ``MitigatedEstimator.run``.

        Raises:
            InputError: A PUB cannot run as it is. Nothing has been submitted.
            BackendError: A job failed, or did not return the shots asked for.

        Warns:
            QMTWarning: If no weights on the measured shots remove all significant bias.
        """
        if not is_iterable(pubs) or hasattr(pubs, "num_qubits") or hasattr(pubs, "nqubits"):
            raise InputError(f"pubs has type {type(pubs).__name__}; give a list of PUBs.")
        shots = self._default_shots if shots is None else whole_number(shots, "shots")
        samplings = [_Sampling.of(pub, shots) for pub in pubs]
        groups = [sampling.tasks for sampling in samplings]
        with self._estimator._estimation.acquired(self, groups, checkpoint) as (plans, rng):
            pairs = zip(samplings, plans, strict=True)
            return FinishedJob([sampling.result(parts, rng) for sampling, parts in pairs])


@dataclass(frozen=True, eq=False)
class _Sampling:
    """One PUB, as the tasks of reading its measured qubits once, and the column of each clbit."""

    pub: SamplerPub
    tasks: list[Task]
    columns: dict[int, int]

    @classmethod
    def of(cls, pub_like: Any, shots: int) -> Self:
        pub_like, written = with_stand_in(pub_like, values_at=1)
        if written is not None:
            for gate in written.measurements:
                pub_like[0].add_register(
                    register := ClassicalRegister(len(gate.qubits), gate.register_name)
                )
                pub_like[0].measure(gate.qubits, register)
        try:
            pub = SamplerPub.coerce(pub_like, shots)
        except (AttributeError, QiskitError, TypeError, ValueError) as error:
            raise InputError(f"A PUB cannot be read: {error}") from error
        tasks, columns = [], dict[int, int]()
        for circuit, values, _ in variants(pub, written):
            state, columns = read_sampled(circuit)
            parity = pauli_sum("Z" * len(state.ends), len(state.ends))
            tasks.append(Task(state, values, [[parity]] * len(values), None, pub.shots))
        return cls(pub, tasks, columns)

    def result(self, parts: Sequence[Acquisition], rng: np.random.Generator) -> SamplerPubResult:
        shape, circuit = self.pub.shape, self.pub.circuit
        raw, drawn = np.zeros((2, self.pub.size, self.pub.shots, circuit.num_clbits), bool)
        found = np.empty(len(raw), dtype=object)
        weights = np.zeros(raw.shape[:2])
        rows = [
            (row_rounds[0].bits, _readouts(part)) for part in parts for row_rounds in part.rounds
        ]
        for row, (bits, readouts) in enumerate(rows):
            lists_all = 2 ** bits.shape[1] <= min(_STRINGS_PER_SHOT * len(bits), 2**EXACT_CLBITS)
            most = None if lists_all else DEFAULT_OUTCOMES
            quasi = quasi_probabilities(Shots.merged(bits), readouts, most)
            weights[row], resampled = reweighted(bits, readouts, rng)
            raw[row][:, [*self.columns]] = bits[:, [*self.columns.values()]]
            drawn[row][:, [*self.columns]] = resampled[:, [*self.columns.values()]]
            found[row] = self._by_clbit(quasi, bits.shape[1])

        def registers(bits: Bits) -> dict[str, BitArray]:
            bits = bits.reshape(*shape, *bits.shape[1:])
            return {
                register.name: BitArray.from_bool_array(
                    bits[..., [circuit.find_bit(clbit).index for clbit in register]], order="little"
                )
                for register in circuit.cregs
            }

        metadata = {
            "shots": self.pub.shots,
            "circuit_metadata": dict(circuit.metadata),
            "raw": registers(raw),
            "weights": weights.reshape(*shape, -1),
            "quasi_probabilities": found.reshape(shape)[()],
        }
        data = {name: corrected(array) for name, array in registers(drawn).items()}
        return CorrectedResult(DataBin(**data, shape=shape), metadata | shots_spent(parts))

    def _by_clbit(self, quasi: QuasiProbabilities, width: int) -> QuasiProbabilities:
        """Return the values by the circuit's clbits, summed over a cluster's other qubits."""
        size = self.pub.circuit.num_clbits
        if self.columns == {clbit: clbit for clbit in range(size)} and width == size:
            return quasi
        place = {clbit: -1 - column for clbit, column in self.columns.items()}
        summed: dict[str, float] = defaultdict(float)
        for key, value in quasi.items():
            bits = "".join(key[place[c]] if c in place else "0" for c in range(size))
            summed[bits[::-1]] += value
        return QuasiProbabilities(summed, truncated=quasi.truncated, omitted=quasi.omitted)


def _readouts(part: Acquisition) -> Sequence[ClusterReadout]:
    if isinstance(part.held, ShadowCalibration):
        return part.held._readouts(part.sampler.qubits)
    return [block.readout for block in part.calibration.blocks if isinstance(block, RotatedReadout)]
