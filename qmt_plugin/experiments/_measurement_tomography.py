"""Tomography of one measurement, from probe circuits to a POVM."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.backends._detector import shots_per_probe
from qmt_plugin.backends._device import CircuitDevice, Device
from qmt_plugin.base._checks import one_of, require_room
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import FilePath
from qmt_plugin.base._types import Backend, Circuit, CircuitBackend, IntArray, Results, Sdk, Seed
from qmt_plugin.experiments._experiment import Experiment
from qmt_plugin.experiments._under_test import TOO_LARGE, MeasurementUnderTest, ProbeRounds
from qmt_plugin.jobs._resume import resumable
from qmt_plugin.operators._outcomes import bit_count
from qmt_plugin.preparation._preparation import PreparationLike
from qmt_plugin.probes._families import pauli
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._data import MAX_COUNT, SAMPLINGS, Sampling, TomographyData
from qmt_plugin.tomography._estimators import METHODS, Method
from qmt_plugin.tomography._reconstruct import reconstruct
from qmt_plugin.tomography._result import TomographyResult


class MeasurementTomography(Experiment):
    """Finds the POVM that a measurement really performs, on a backend of either SDK.

    Args:
        physical_qubits: The device's qubits, by number or, on Qibolab, by name. These are the
            ones measured: circuits are never routed.
        measurement: A Qiskit or Qibo circuit whose qubit ``k`` runs on ``physical_qubits[k]``. If
            it measures nothing, every qubit is measured at its end. The default is plain readout.
        ancillas: The circuit's qubits that start in ``|0>``. The POVM acts on the others.
        probes: The states to send in. The default is ``qmt.probes.pauli``.
        dim: The dimension of a detector that takes states, in place of ``physical_qubits``. It
            needs ``probes`` unless it is a power of two.
        preparation: ``"measured"`` also measures how the probes are really prepared, and fits with
            those states. A ``Preparation`` reuses an earlier measurement, or gives populations.

    Example:
        >>> from qiskit_aer import AerSimulator
        >>> result = qmt.MeasurementTomography([0]).run(AerSimulator(), shots=1000, seed=1)
        >>> result.data.counts[:2].tolist()
        [[1000, 0], [0, 1000]]
    """

    def __init__(
        self,
        physical_qubits: Iterable[int | str] | None = None,
        measurement: Circuit | None = None,
        *,
        ancillas: Iterable[int] = (),
        probes: ProbeSet | None = None,
        dim: int | None = None,
        preparation: PreparationLike = "ideal",
    ) -> None:
        self._under_test = under_test = MeasurementUnderTest(
            physical_qubits, measurement, ancillas, dim, preparation
        )
        # How the latest circuits measure the preparation.
        self._exported_protocol: dict[str, Any] = {}
        if probes is None:
            width = bit_count(under_test.dim)
            if width is None:
                raise InputError(f"Dimension {dim} has no Pauli probes; give probes, such as gpb.")
            probes = pauli(width)
        self._probes = under_test.checked(probes)
        outcomes = under_test.num_outcomes if under_test.qubits else 2
        require_room((len(self._probes), outcomes // 2), "The counts", TOO_LARGE)
        self._probes._require_complete()

    @property
    def probes(self) -> ProbeSet:
        """The states that are sent in, in the order of the circuits."""
        return self._probes

    def circuits(self, sdk: Sdk = "qiskit", *, backend: CircuitBackend | None = None) -> list[Any]:
        """Return one new circuit per probe, on the physical qubits, for ``analyze``.

        Those that measure the preparation come last. Qibo circuits measure the highest clbit first,
        so their keys read like Qiskit's.

        Args:
            sdk: ``"qiskit"`` or ``"qibo"``.
            backend: If given, the circuits are in its native gates and need no transpiling, which
                could move them to other qubits.
        """
        from qmt_plugin.circuits._results import labelled
        from qmt_plugin.experiments._preparation_protocol import PROTOCOL, PreparationProtocol

        under_test = self._under_test
        table, device = under_test.table(self._probes), CircuitDevice.for_export(sdk, backend)
        protocol = PreparationProtocol.on(
            device, under_test.probed, under_test.choice, exported=True
        )
        if protocol is None:
            return labelled(device.circuits(table), self._probes.labels)
        self._exported_protocol = protocol.header
        circuits = device.circuits(table) + protocol.circuits(device, {})
        return labelled(
            circuits, [*self._probes.labels, *protocol.labels], None, **{PROTOCOL: protocol.header}
        )

    def run(
        self,
        backend: Backend,
        *,
        shots: ArrayLike,
        seed: Seed = None,
        sampling: Sampling = "fixed",
        method: Method = "pls",
        checkpoint: FilePath | None = None,
        relaxation_time: float | None = None,
    ) -> TomographyResult:
        """Send in every probe, and reconstruct the POVM.

        Args:
            backend: A Qiskit ``BackendV2`` or ``SamplerV2``, a Qibo or Qibolab backend, a
                ``SimulatedDetector``, or a function ``(probes, shots) -> counts``. A function
                gets a ``ProbeSet`` and one int, and returns an array ``(probes, outcomes)`` whose
                rows sum to that int. Unequal shots take one call for each value.
            shots: The shots of each probe: one number for all, or one per probe.
            seed: Fixes the counts on a simulator. It overrides any seed of the backend's own.
            sampling: ``"random"`` draws the probe of each shot at random, so that ``shots`` is
                only the average.
            method: The estimator, as in ``reconstruct``.
            checkpoint: A file that keeps every job as it finishes. The same call resumes from it.
            relaxation_time: On Qibolab, the nanoseconds between shots, if not the platform's.

        Raises:
            InputError: The backend cannot run this as it is. Nothing has been submitted.
            BackendError: A job failed, or did not return the shots asked for. Like any error
                that ends a run, it carries the counts so far as ``partial``.
        """
        one_of(method, "method", METHODS)
        one_of(sampling, "sampling", SAMPLINGS)
        device = Device.of(backend, relaxation_time)
        facts = partial(self._under_test.facts, device, sampling=sampling)
        with resumable(self, facts, seed, checkpoint) as rng:
            allocation = self._allocate(shots, sampling, rng)
            rounds = ProbeRounds(self._under_test)
            taken = rounds.collect(device, self._probes, allocation, rng)
            labels = taken.outcome_labels
            data = TomographyData(
                taken.probes, taken.counts, outcome_labels=labels, sampling=sampling
            )
            result = reconstruct(data, method, ideal=self._under_test.ideal(data))
            return self._under_test.placed(result, device, rounds.prepared)

    def analyze(self, counts: Results, method: Method = "pls") -> TomographyResult:
        """Reconstruct the POVM from the results of running ``circuits()`` yourself.

        Args:
            counts: A Qiskit ``Result`` or sampler result; a list with each circuit's counts,
                frequencies or Qibo result, exactly as the SDK gave them; or an array of shape
                ``(probes, outcomes)``.
            method: The estimator, as in ``reconstruct``.
        """
        from qmt_plugin.circuits._results import circuit_results, read_results
        from qmt_plugin.experiments._preparation_protocol import split_off_preparation

        under_test = self._under_test
        preparation = under_test.choice.reused
        if not under_test.choice.is_ideal and preparation is None:
            counts, preparation, _ = split_off_preparation(
                circuit_results(counts),
                under_test.probed,
                under_test.choice,
                self._exported_protocol,
            )
        table = read_results(counts, self._probes.labels, under_test.measurement)
        rounds = ProbeRounds(under_test, preparation)
        data = rounds.credited(TomographyData(self._probes, table))
        under_test.require_outcomes(data.counts.shape[1])
        result = reconstruct(data, method, ideal=under_test.ideal(data))
        return under_test.placed(result, None, rounds.prepared)

    def _allocate(self, shots: ArrayLike, sampling: str, rng: np.random.Generator) -> IntArray:
        size = len(self._probes)
        allocation = shots_per_probe(shots, size)
        if sampling == "random":
            total = size * int(allocation[0])
            if np.ndim(shots) or total > MAX_COUNT:
                raise InputError(
                    "sampling='random' shares out the shots itself; give shots as one number, "
                    f"the average per probe, of at most {MAX_COUNT // size}."
                )
            return rng.multinomial(total, np.full(size, 1 / size))
        if not allocation.all():
            self._probes.subset(allocation > 0)._require_complete()
        return allocation

    def __repr__(self) -> str:
        return f"<MeasurementTomography: {self._under_test}, {len(self._probes)} probes>"
