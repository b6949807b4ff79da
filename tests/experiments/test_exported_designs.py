"""Circuits that users run themselves have the design of a run, and their results find it again."""

import pickle

import numpy as np
import pytest
import qibo
from backends import cases
from experiments.test_shadow_experiment import LINE, assert_estimates, noisy_aer, triangle
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import DensityMatrix, Statevector, partial_trace
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

import qmt_plugin as qmt

pytestmark = pytest.mark.filterwarnings("ignore:.*has no QubitProperties")
MIXED = [qmt.RandomizedMeasurement.dilation(), qmt.RandomizedMeasurement.pauli([0.5, 0.2, 0.3])]


def on_aer(circuits, backend=None):
    return (backend or AerSimulator()).run(circuits, shots=60, seed_simulator=1).result()


def on_qibo(circuits):
    backend = qibo.construct_backend("numpy")
    backend.set_seed(1)
    return [backend.execute_circuit(circuit, nshots=60) for circuit in circuits]


LABELLED = {
    "result": ("qiskit", lambda circuits: on_aer(circuits[::-1])),
    "jobs": ("qiskit", lambda circuits: [on_aer(circuits[50:]), on_aer(circuits[:50])]),
    "sampler": (
        "qiskit",
        lambda circuits: SamplerV2(seed=1).run(circuits[::-1], shots=60).result(),
    ),
    "qibo": ("qibo", lambda circuits: on_qibo(circuits[::-1])),
}
PLAIN = {
    "counts": ("qiskit", lambda circuits: on_aer(circuits).get_counts()),
    "frequencies": ("qibo", lambda circuits: [one.frequencies() for one in on_qibo(circuits)]),
}


@pytest.mark.parametrize("form", [*LABELLED, *PLAIN])
def test_a_shadow_from_any_form_of_results(form):
    def experiment():
        return qmt.ShadowExperiment(triangle(), [3, 0, 1], measured=[2, 0], measurement=MIXED)

    (sdk, run), exporter = (LABELLED | PLAIN)[form], experiment()
    results = run(exporter.circuits(sdk, settings=300, seed=1))
    # Results that name their settings need nothing of the process that made the circuits.
    shadow = (experiment() if form in LABELLED else exporter).analyze(results)
    assert (shadow.calibration.physical_qubits, shadow.calibration.ancillas) == ((1, 3), (2, None))
    assert_estimates(shadow, partial_trace(Statevector(triangle()), [1]).reverse_qargs())


def test_a_routed_shadow_has_the_design_of_its_run_and_a_calibration_that_fits_it():
    backend, experiment = (
        noisy_aer(coupling_map=LINE),
        qmt.ShadowExperiment(cases.lopsided(), [4, 2]),
    )
    circuits = experiment.circuits(settings=720, seed=3, backend=backend)
    own = experiment.analyze(on_aer(circuits, backend))
    assert_estimates(own, Statevector(cases.lopsided()))
    ran = experiment.run(backend, settings=720, shots=60, seed=3)
    assert (own.bases == ran.bases).all()
    for mine, its in zip(own.calibration.counts, ran.calibration.counts, strict=True):
        assert (mine.sum(axis=-1) == its.sum(axis=-1)).all()
    assert own.calibration.fingerprints == ran.calibration.fingerprints
    experiment.run(backend, settings=5, shots=1, calibration=own.calibration)

    fewer = experiment.circuits(settings=200, backend=backend, seed=4, calibration=ran.calibration)
    results = on_aer(fewer, backend)
    assert len(fewer) == 200
    assert experiment.analyze(results, calibration=ran.calibration).calibration is ran.calibration
    with pytest.raises(qmt.InputError, match="made for an earlier calibration"):
        experiment.analyze(results)


def test_a_run_sends_the_very_circuits_that_are_exported():
    class Recording(GenericBackendV2):
        def run(self, circuits, **options):
            sent.extend(circuits)
            return super().run(circuits, **options)

    def gates(circuits):
        return {
            repr([(s.name, s.qubits, s.clbits, s.params) for s in one.data]) for one in circuits
        }

    backend = Recording(5, coupling_map=CouplingMap.from_ring(5), noise_info=False, seed=1)
    for experiment, design in [
        (qmt.ShadowExperiment(triangle()), {"settings": 20, "seed": 1}),
        (qmt.ReadoutCalibration(range(5)), {}),
        (qmt.MeasurementTomography([4, 0], cases.lopsided()), {}),
    ]:
        sent = []
        experiment.run(backend, shots=20, **design)
        assert gates(sent) == gates(experiment.circuits(backend=backend, **design))


def test_the_states_own_clbits_are_left_aside():
    circuit = QuantumCircuit(1, 2)
    circuit.ry(1.0, 0), circuit.measure(0, 1), circuit.sx(0)
    state = np.cos(0.5) ** 2 * DensityMatrix.from_label("l") + np.sin(
        0.5
    ) ** 2 * DensityMatrix.from_label("r")
    experiment = qmt.ShadowExperiment(circuit)
    for _, run in (LABELLED["result"], LABELLED["sampler"], PLAIN["counts"]):
        assert_estimates(experiment.analyze(run(experiment.circuits(settings=100, seed=1))), state)


def test_results_that_may_be_of_other_settings_or_states_are_refused():
    experiment = qmt.ShadowExperiment(cases.lopsided())
    first, second = (experiment.circuits(settings=40, seed=seed) for seed in (1, 2))
    result = on_aer(first)
    with pytest.raises(qmt.InputError, match="2 lists of 112 circuits"):
        experiment.analyze(result.get_counts())
    other = qmt.ShadowExperiment(cases.tilted_chain(2)).circuits(settings=40, seed=1)
    named = experiment.analyze(result.get_counts()[::-1], circuits=first[::-1])
    assert (named.outcomes == experiment.analyze(result).outcomes).all()
    for call, cause in [
        (lambda: experiment.analyze(result, circuits=second), "name other circuits"),
        (lambda: experiment.analyze([on_aer(first[:9]), on_aer(other[9:])]), "another state"),
        (lambda: experiment.analyze(on_aer(first[:-1])), "not those of one call"),
        (lambda: experiment.analyze(on_aer(first[1:])), "not those of one call"),
        (lambda: qmt.ShadowExperiment(cases.tilted_chain(2)).analyze(result), "another state"),
        (
            lambda: experiment.analyze([{"00": 1}, *result.get_counts()[1:]], circuits=first),
            "equal",
        ),
    ]:
        with pytest.raises(qmt.InputError, match=cause):
            call()


@pytest.mark.filterwarnings("ignore::qmt_plugin.QMTWarning")
def test_a_readout_calibration_balances_the_backends_couplings():
    ring = GenericBackendV2(8, coupling_map=CouplingMap.from_ring(8), noise_info=False)
    experiment, rng, results = qmt.ReadoutCalibration(range(8)), np.random.default_rng(1), []
    circuits = experiment.circuits(backend=ring)
    probes = experiment.probes
    for circuit in circuits:
        state = Statevector(circuit.remove_final_measurements(inplace=False))
        shots = rng.choice(256, 20_000, p=state.probabilities())
        # An excited qubit 7 makes its neighbour 0 read 1, one time in ten.
        shots |= (shots >> 7 & 1) & (rng.random(len(shots)) < 0.1)
        results.append(dict(enumerate(np.bincount(shots).tolist())))
    # A later export, of another design, must not be taken for the one that ran.
    experiment.circuits()
    assert experiment.probes != probes
    model = experiment.analyze(results)
    assert model.tilts[0].value < 4 * model.tilts[0].stderr
    assert abs(model.flips[0][0].value - 0.05) < 4 * model.flips[0][0].stderr
    with pytest.raises(qmt.InputError, match="contradict the probes"):
        qmt.ReadoutCalibration(range(8)).analyze(results)
    assert qmt.ReadoutCalibration(range(8)).analyze(results, circuits=circuits).flips == model.flips
    with pytest.raises(qmt.InputError, match="another calibration"):
        qmt.ReadoutCalibration(range(1, 9)).analyze(on_aer(circuits))
    elsewhere = qmt.ReadoutCalibration(range(8)).analyze(on_aer(circuits[::-1]))
    assert all(flip.value == 0 for pair in elsewhere.flips.values() for flip in pair)


def test_an_experiment_can_be_pickled_between_its_circuits_and_their_analysis():
    for experiment, design in [
        (qmt.ShadowExperiment(cases.lopsided_qibo()), {"settings": 30, "seed": 1}),
        (qmt.ReadoutCalibration([1, 0]), {}),
        (qmt.MeasurementTomography([0, 1], cases.lopsided()), {}),
    ]:
        counts = on_aer(experiment.circuits(**design)).get_counts()
        twin = pickle.loads(pickle.dumps(experiment))
        assert str(twin.analyze(counts)) == str(experiment.analyze(counts))
