"""Measurement tomography as an experiment of Qiskit Experiments."""

import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2, Options
from qiskit_experiments.framework import (
    AnalysisResultData,
    BaseAnalysis,
    BaseExperiment,
    ExperimentConfig,
    ExperimentData,
)

from qmt_plugin.backends._device import CircuitDevice, Device
from qmt_plugin.backends._qiskit import QiskitDevice
from qmt_plugin.base._checks import (
    fraction,
    instance_of,
    listed,
    one_of,
    qubit_numbers,
    read_qubits,
    whole_number,
)
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.experiments._measurement_tomography import MeasurementTomography
from qmt_plugin.experiments._preparation_protocol import PROTOCOL, PreparationProtocol
from qmt_plugin.io.saved._saving import restore, serialise
from qmt_plugin.operators._outcomes import outcome_index
from qmt_plugin.preparation._preparation import Preparation, PreparationChoice, PreparationLike
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._estimators import METHODS
from qmt_plugin.tomography._result import TomographyResult


class MeasurementTomographyExperiment(BaseExperiment):  # type: ignore[misc]
    """``MeasurementTomography`` as a ``BaseExperiment``, alone or in a composite experiment.

    The analysis results are ``"tomography"``, a ``TomographyResult``, and the numbers
    ``"error_bound"`` and, for a basis measurement, ``"assignment_fidelity"``. The analysis options
    are ``method``, as in ``reconstruct``; ``confidence``, of the bound; and ``plot``.

    Args:
        physical_qubits: The qubits that are measured. Circuits are never routed.
        measurement: A Qiskit circuit, as for ``MeasurementTomography``.
        backend: Where it runs.
        ancillas: The circuit's qubits that start in ``|0>``.
        probes: The states to send in. The default is ``qmt.probes.pauli``.
        preparation: As in ``MeasurementTomography``. Nothing checks a reused one for drift.

    Example:
        >>> from qiskit_aer import AerSimulator
        >>> experiment = qmt.qiskit.MeasurementTomographyExperiment([0])
        >>> data = experiment.run(AerSimulator(seed_simulator=1), shots=10_000)
        >>> result = data.analysis_results("tomography", dataframe=True).iloc[0].value
        >>> result.povm.assignment_matrix().round(1).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """

    def __init__(
        self,
        physical_qubits: Sequence[int],
        measurement: QuantumCircuit | None = None,
        backend: BackendV2 | None = None,
        *,
        ancillas: Iterable[int] = (),
        probes: ProbeSet | None = None,
        preparation: PreparationLike = "ideal",
    ) -> None:
        qubits = qubit_numbers(read_qubits(physical_qubits), "Qiskit numbers its qubits from 0.")
        if backend is not None:
            instance_of(backend, "backend", BackendV2)
        if measurement is not None:
            measurement = instance_of(measurement, "measurement", QuantumCircuit).copy()
        if probes is not None:
            probes = _Probes.of(instance_of(probes, "probes", ProbeSet))
        self._arguments: dict[str, Any] = {
            "measurement": measurement,
            "ancillas": listed(ancillas, "ancillas"),
            "probes": probes,
        }
        if isinstance(preparation, Preparation):
            self._arguments["preparation"] = _Preparation.of(preparation)
        elif not PreparationChoice.of(preparation, has_state=False).is_ideal:
            self._arguments["preparation"] = preparation
        self._tomography = MeasurementTomography(qubits, **self._arguments)
        analysis = _Analysis()
        analysis.set_options(design=_Design(self._arguments, qubits))
        super().__init__(qubits, analysis, backend)

    def circuits(self) -> list[QuantumCircuit]:
        """Return one circuit per probe, on qubits 0, 1, ..., with its label in the metadata."""
        arguments, under_test = dict(self._arguments), self._tomography._under_test
        if (given := under_test.choice.given) is not None:
            local = dict(
                zip(under_test.measurement.inputs, given._of(under_test.probed), strict=True)
            )
            arguments["preparation"] = Preparation._assembled(local, None)  # type: ignore[arg-type]
        return MeasurementTomography(range(self.num_qubits), **arguments).circuits()

    def run(
        self,
        backend: BackendV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        analysis: BaseAnalysis | Literal["default"] | None = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Run as any ``BaseExperiment`` does, but on a simulator through ``backend.run``.

        The usual sampler is far slower there, and with a seed gives all probes one random stream.
        """
        chosen = backend or self.backend
        simulated = chosen is not None and CircuitDevice.of(chosen).capabilities.simulated
        if backend_run is None and sampler is None and simulated:
            backend_run = True
        return super().run(backend, sampler, analysis, timeout, backend_run, **run_options)

    def config(self) -> ExperimentConfig:
        """Return what it takes to build this experiment again, in a form that JSON can hold."""
        qubits = list(self.physical_qubits)
        return replace(super().config(), args=(qubits,), kwargs=dict(self._arguments))

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        if vars(self.transpile_options) != vars(self._default_transpile_options()):
            warn(
                f"The transpile options {vars(self.transpile_options)} are not applied to "
                "measurement tomography: optimising or routing would change what is measured."
            )
        circuits = self._tomography.circuits(backend=self.backend)
        if self.backend is None or not isinstance(device := Device.of(self.backend), QiskitDevice):
            return circuits
        # The shots are not known yet. The analysis knows each circuit by its label.
        return [circuits[at] for at in device.sending_order(circuits, sys.maxsize)]


class _Analysis(BaseAnalysis):  # type: ignore[misc]
    """Reconstructs the POVM from the counts of a ``MeasurementTomographyExperiment``."""

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(design=None, method="pls", confidence=0.95, plot=False)
        return options

    def set_options(self, **options: Any) -> None:
        """Check the options now, since an error in the analysis itself is not raised."""
        for name in options:
            one_of(name, "An analysis option", list(vars(self.options)))
        one_of(options.get("method", "pls"), "method", METHODS)
        fraction(options.get("confidence", 0.95), "confidence")
        super().set_options(**options)

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[Any]]:
        design = self.options.design
        rows = experiment_data.data()
        confidence = self.options.confidence
        tomography = design.tomography()
        if not (choice := tomography._under_test.choice).is_ideal and choice.reused is None:
            rows, preparation = _without_preparation(rows, tomography)
            tomography = design.tomography(preparation=preparation)
        table = _table(rows, tomography)
        result = _Result.of(tomography.analyze(table, self.options.method))
        bound, fidelity = result.error_bound(confidence), result.assignment_fidelity
        entries = [
            AnalysisResultData("tomography", result),
            AnalysisResultData("error_bound", bound, extra={"confidence": confidence}),
        ]
        if fidelity is not None:
            entries.append(AnalysisResultData("assignment_fidelity", fidelity))
        if not self.options.plot:
            return entries, []
        from qmt_plugin.plots._plot import plot

        return entries, [plot(result)]


def _without_preparation(
    rows: Sequence[dict[str, Any]], tomography: MeasurementTomography
) -> tuple[list[dict[str, Any]], Preparation | None]:
    """Return the rows of the probes, and the preparation that the other rows measured."""
    metadata = [row.get("metadata", {}) for row in rows]
    header: dict[str, Any] = next((entry[PROTOCOL] for entry in metadata if PROTOCOL in entry), {})
    probed, choice = tomography._under_test.probed, tomography._under_test.choice
    protocol = PreparationProtocol.from_header(probed, choice, header)
    assert protocol is not None
    counts: dict[str, Counter[str]] = {label: Counter() for label in protocol.labels}
    for row, about in zip(rows, metadata, strict=True):
        counts.get(about.get("probe"), Counter()).update(row.get("counts", {}))
    rest = [
        row for row, entry in zip(rows, metadata, strict=True) if entry.get("probe") not in counts
    ]
    return rest, protocol.read(list(map(dict, counts.values())))[0]


def _table(rows: Iterable[dict[str, Any]], tomography: MeasurementTomography) -> Any:
    """Add up the counts by probe, so that rows may come in any order, and from several runs."""
    width = tomography._under_test.measurement.num_clbits
    place = {label: row for row, label in enumerate(tomography.probes.labels)}
    table = np.zeros((len(place), 2**width), dtype=np.int64)
    for row in rows:
        label = row.get("metadata", {}).get("probe")
        if label not in place or "counts" not in row:
            raise InputError(
                f"A row of the data is for probe {label!r}, which is not in this experiment, or "
                "has no counts. Give the classified counts and the metadata of its circuits."
            )
        for key, count in row["counts"].items():
            shots = whole_number(count, f"The count of {key!r}", minimum=0)
            table[place[label], outcome_index(key, width)] += shots
    return table


# The encoder of Qiskit Experiments saves an object without its two hooks as empty, and says
# nothing. Saved files name the classes below, so they must keep their names and their module.


class _Design:
    """The arguments of an experiment, which its analysis needs as well."""

    def __init__(self, arguments: dict[str, Any], qubits: list[int]) -> None:
        self.arguments, self.qubits = arguments, qubits

    def tomography(self, **changes: Any) -> MeasurementTomography:
        return MeasurementTomography(self.qubits, **self.arguments | changes)

    def __json_encode__(self) -> dict[str, Any]:
        return vars(self)

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> Self:
        return cls(**value)


class _Saved:
    """Goes through the encoder in our own file format."""

    @classmethod
    def of(cls, plain: Any) -> Self:
        saved = cls.__new__(cls)
        vars(saved).update(vars(plain))
        return saved

    def __json_encode__(self) -> dict[str, Any]:
        return {"saved": serialise(self).decode()}

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> Self:
        return cls.of(restore(value["saved"].encode()))


class _Probes(_Saved, ProbeSet):
    pass


class _Preparation(_Saved, Preparation):
    pass


class _Result(_Saved, TomographyResult):
    pass
