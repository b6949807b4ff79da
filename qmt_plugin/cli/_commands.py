"""What each command does. The first line of a docstring is its help."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import qmt_plugin as qmt
from qmt_plugin.base._checks import whole_number
from qmt_plugin.base._extras import require
from qmt_plugin.cli._backends import all_qubits, named_backend, working_qubits
from qmt_plugin.experiments._experiment import Experiment
from qmt_plugin.jobs._cost import Cost
from qmt_plugin.probes._intensities import Intensities
from qmt_plugin.readout._history import ReadoutHistory
from qmt_plugin.summaries._summary import Summarised, Summary

FAMILIES = {"pauli": qmt.probes.pauli, "tetrahedron": qmt.probes.tetrahedron}
_MAX_PLANNED_QUBITS = 100


@dataclass(frozen=True)
class ShotPlan(Summarised):
    """The shots that an experiment needs."""

    probes: int
    shots_per_probe: int
    total_shots: int

    def _summary(self) -> Summary:
        facts = [(name.replace("_", " ").capitalize(), f"{n:,}") for name, n in vars(self).items()]
        return Summary("Shot plan", facts)


def demo(arguments: Namespace) -> qmt.TomographyResult:
    """Characterise a noisy Bell measurement on Aer."""
    from qiskit import QuantumCircuit
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

    bell = QuantumCircuit(2)
    bell.cx(0, 1)
    bell.h(0)
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")
    noise.add_readout_error(ReadoutError([[0.99, 0.01], [0.04, 0.96]]), [0])
    noise.add_readout_error(ReadoutError([[0.98, 0.02], [0.07, 0.93]]), [1])
    return qmt.MeasurementTomography([0, 1], measurement=bell).run(
        AerSimulator(noise_model=noise),
        shots=arguments.shots,
        seed=arguments.seed,
        method=arguments.method,
    )


def fit(arguments: Namespace) -> qmt.TomographyResult | qmt.PhotonCounterResult | qmt.ReadoutModel:
    """Reconstruct a POVM from a file of counts."""
    options = {name: getattr(arguments, name) for name in ("probes", "shots", "sheet")}
    options["columns"], options["where"] = dict(arguments.columns or ()), {}
    for heading, value in arguments.where or ():
        options["where"].setdefault(heading, []).append(value)
    if arguments.readout and arguments.method != "pls":
        raise qmt.InputError("A readout model has a fit of its own; leave --method out.")
    model_options = {
        "physical_qubits": arguments.qubits,
        "targets": arguments.targets,
        "iq": arguments.iq,
    }
    if arguments.readout:
        given = {name: value for name, value in (options | model_options).items() if value}
        return qmt.read_calibration(arguments.file, bit_order=arguments.bit_order, **given)
    if any(model_options.values()):
        raise qmt.InputError("--qubits, --targets and --iq are for a readout model; add --readout.")
    data = qmt.read_counts(arguments.file, bit_order=arguments.bit_order, **options)
    if not isinstance(data.probes, Intensities):
        result = qmt.reconstruct(data, arguments.method)
        result.provenance["file"] = arguments.file
        return result
    if arguments.method != "pls":
        raise qmt.InputError("A photon counter has a fit of its own; leave --method out.")
    return qmt.reconstruct_photon_counter(data)


def run(arguments: Namespace) -> qmt.TomographyResult | Cost:
    """Characterise a measurement from OpenQASM on a backend."""
    circuit, qubits = _placed_circuit(arguments)
    experiment = qmt.MeasurementTomography(
        qubits, circuit, ancillas=arguments.ancillas, preparation=arguments.preparation
    )
    backend = named_backend(arguments.backend, qubits, arguments.account)
    return _run_or_cost(experiment, backend, arguments, method=arguments.method)


def instrument(arguments: Namespace) -> qmt.InstrumentTomographyResult | Cost:
    """Find what a measurement in mid-circuit does to its qubits."""
    circuit, qubits = _placed_circuit(arguments) if arguments.file else (None, arguments.qubits)
    backend = named_backend(arguments.backend, qubits, arguments.account)
    experiment = qmt.InstrumentTomography(
        qubits or working_qubits(arguments.backend, backend),
        circuit,
        ancillas=arguments.ancillas,
        preparation=arguments.preparation,
    )
    return _run_or_cost(experiment, backend, arguments, method=arguments.method)


def calibrate(arguments: Namespace) -> qmt.ReadoutModel | Cost:
    """Calibrate the readout of every qubit of a backend."""
    backend = named_backend(arguments.backend, arguments.qubits, arguments.account)
    qubits = arguments.qubits or all_qubits(arguments.backend, backend)
    experiment = qmt.ReadoutCalibration(
        qubits,
        arguments.clusters,
        preparation=arguments.preparation,
        tilts=not arguments.flips_only,
    )
    return _run_or_cost(experiment, backend, arguments)


def plan(arguments: Namespace) -> ShotPlan:
    """Work out the shots for a given error bound."""
    width = whole_number(arguments.qubits, "--qubits")
    if width > _MAX_PLANNED_QUBITS:
        raise qmt.InputError(f"--qubits is {width}; no joint tomography is that wide. Calibrate.")
    probes = FAMILIES[arguments.family](width)
    outcomes = 2**width if arguments.outcomes is None else arguments.outcomes
    options = {name: getattr(arguments, name) for name in ("error", "confidence", "bound")}
    shots, size = qmt.plan_shots(probes, outcomes, **options), len(probes.factors[0]) ** width
    return ShotPlan(size, shots, size * shots)


def show(arguments: Namespace) -> Any:
    """Print a saved result, or the history of several readout models."""
    results = [*map(qmt.load, arguments.files)]
    return results[0] if len(results) == 1 else ReadoutHistory(results)


def qibocal(words: Sequence[str]) -> int:
    """Run Qibocal's qq command, with our protocols registered."""
    qmt.qibo.qibocal_protocols()
    try:
        require("qibocal", "qibocal").command.main(list(words), prog_name="qmt qibocal")
    except SystemExit as end:
        return int(end.code or 0)
    return 0


def _run_or_cost(experiment: Experiment, backend: Any, arguments: Namespace, **options: Any) -> Any:
    names = ("shots", "seed", "checkpoint", "relaxation_time")
    options |= {name: getattr(arguments, name) for name in names}
    return (experiment.cost if arguments.dry_run else experiment.run)(backend, **options)


def _placed_circuit(arguments: Namespace) -> tuple[Any, list[Any]]:
    """Return the circuit of a file, and the physical qubits that it is to run on."""
    from qmt_plugin.circuits._editing import active_qubits
    from qmt_plugin.circuits._qasm import read_qasm

    circuit = read_qasm(arguments.file)
    # A file that names physical qubits, as $3, runs on those.
    named = range(circuit.num_qubits) if circuit.layout is None else sorted(active_qubits(circuit))
    qubits = arguments.qubits or list(named)
    if circuit.layout is not None and qubits != named:
        raise qmt.InputError(f"The file names the physical qubits {named}; leave --qubits out.")
    return circuit, qubits
