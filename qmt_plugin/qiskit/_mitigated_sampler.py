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

from qmt_plugin._checks import is_iterable, whole_number
from qmt_plugin._errors import InputError, warn
from qmt_plugin._files import FilePath
from qmt_plugin._types import Bits, CircuitBackend, Seed
from qmt_plugin.circuits._state import read_sampled
from qmt_plugin.detectors._cluster_readout import ClusterReadout
from qmt_plugin.detectors._rotated_readout import RotatedReadout
from qmt_plugin.experiments.states._acquisition import Acquisition
from qmt_plugin.experiments.states._estimation import Task
from qmt_plugin.experiments.states._loop import shots_spent
from qmt_plugin.operators._linalg import nearest_distribution
from qmt_plugin.operators._observables import pauli_sum
from qmt_plugin.preparation._preparation import PreparationChoice, PreparationLike
from qmt_plugin.primitives._pubs import FinishedJob, variants, with_stand_in
from qmt_plugin.qiskit._mitigated_estimator import MitigatedEstimator
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._quasi import EXACT_CLBITS, QuasiProbabilities, quasi_probabilities
from qmt_plugin.readout._shots import Shots
from qmt_plugin.shadows._calibration import ShadowCalibration

# The work grows as this number times that of all observed strings.
_MOST_STRINGS = 2**14
# Corrected bit arrays get a warning if they keep over a tenth of the qubits' readout bias, and
# that is so many standard errors.
_SIGMAS = 4


class MitigatedSampler(BaseSamplerV2):  # type: ignore[misc]
    """A ``SamplerV2`` whose bit arrays are drawn from the corrected distribution.

    That is the distribution nearest to the quasi-probabilities. A result's metadata hold those
    as ``"quasi_probabilities"``, and the bit arrays that were measured as ``"raw"``. Circuits may
    be Qiskit's or Qibo's, transpiled or not, and all measurements must come at their end. A qubit
    is read once, into however many clbits it is measured.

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
            QMTWarning: If the outcomes are so spread out that no list of shots can be corrected.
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
        for gate in () if written is None else written.measurements:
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
        rows = [(own[0].bits, _readouts(part)) for part in parts for own in part.rounds]
        for row, (bits, readouts) in enumerate(rows):
            quasi, corrected = _corrected(bits, readouts, rng)
            raw[row][:, [*self.columns]] = bits[:, [*self.columns.values()]]
            drawn[row][:, [*self.columns]] = corrected[:, [*self.columns.values()]]
            found[row] = self._by_clbit(quasi, bits.shape[1])

        def registers(bits: Bits) -> dict[str, BitArray]:
            bits = bits.reshape(*shape, *bits.shape[1:])
            return {
                one.name: BitArray.from_bool_array(
                    bits[..., [circuit.find_bit(clbit).index for clbit in one]], order="little"
                )
                for one in circuit.cregs
            }

        metadata = {
            "shots": self.pub.shots,
            "circuit_metadata": dict(circuit.metadata),
            "raw": registers(raw),
            "quasi_probabilities": found.reshape(shape)[()],
        }
        return SamplerPubResult(
            DataBin(**registers(drawn), shape=shape), metadata | shots_spent(parts)
        )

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
    return [own.readout for own in part.calibration.blocks if isinstance(own, RotatedReadout)]


def _corrected(
    bits: Bits, readouts: Sequence[ClusterReadout], rng: np.random.Generator
) -> tuple[QuasiProbabilities, Bits]:
    """Return some shots' quasi-probabilities, and as many shots of the nearest distribution."""
    shots, width = Shots.merged(bits), bits.shape[1]
    quasi = quasi_probabilities(shots, readouts, None if width <= EXACT_CLBITS else _MOST_STRINGS)
    digits = np.frombuffer("".join(quasi).encode(), np.uint8)
    strings = digits.reshape(-1, width)[:, ::-1] - ord("0")
    values = np.fromiter(quasi.values(), float, len(quasi))
    if quasi.truncated:
        # The rarest strings stay as they were measured.
        rest = np.argsort(-shots.counts, kind="stable")[len(values) :]
        strings = np.vstack([strings, shots.bits[rest]])
        values = np.append(values, shots.counts[rest] / shots.total)
    # Evenly spaced draws add the least noise of their own.
    edges = np.cumsum(nearest_distribution(values))
    draws = np.searchsorted(edges, (np.arange(len(bits)) + rng.random()) / len(bits) * edges[-1])
    drawn = strings[rng.permutation(draws)]
    _warn_if_biased(bits, drawn, readouts)
    return quasi, drawn


def _warn_if_biased(raw: Bits, drawn: Bits, readouts: Sequence[ClusterReadout]) -> None:
    """Compare the qubits' means in the drawn shots with their unbiased ones."""
    unbiased, columns = np.empty(raw.shape), np.ascontiguousarray(raw.T)
    for readout in readouts:
        signs = 1 - 2 * (
            np.arange(len(readout.inverse)) >> np.arange(len(readout.reads))[:, None] & 1
        )
        unbiased[:, readout.clbits] = (signs @ readout.inverse).T[readout.outcomes(columns)]
    bias = np.mean(1 - 2.0 * raw - unbiased, axis=0)
    left = np.mean(1 - 2.0 * drawn - unbiased, axis=0) @ bias
    if left > max(bias @ bias / 10, _SIGMAS * np.std(unbiased @ bias) / np.sqrt(len(raw))):
        warn(
            "The outcomes are spread over so many strings that the corrected bit arrays keep part "
            "of the readout's bias. Take more shots, measure fewer qubits, or take expectation "
            "values from an estimator."
        )
