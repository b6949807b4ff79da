import subprocess
import sys

import numpy as np
import pytest
from backends import cases
from backends.cases import LOPSIDED, assert_follows, lopsided, lopsided_qibo
from qibo import construct_backend
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator

from qmt_plugin.backends._detector import SimulatedDetector
from qmt_plugin.base._errors import BackendError, InputError, QMTWarning
from qmt_plugin.experiments._measurement_tomography import MeasurementTomography
from qmt_plugin.operators._povm import POVM
from qmt_plugin.probes._families import pauli, tetrahedron
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.qibo import emulator

SIMULATORS = {"aer": AerSimulator, "qibo": lambda: construct_backend("numpy")}
both_simulators = pytest.mark.parametrize("make", SIMULATORS.values(), ids=SIMULATORS)


def never_called(probes, shots):
    pytest.fail("Device time was spent.")


@both_simulators
@pytest.mark.parametrize("measurement", [lopsided, lopsided_qibo])
def test_the_same_povm_from_either_sdk_on_either_simulator(make, measurement):
    result = MeasurementTomography([0, 1], measurement()).run(make(), shots=10000, seed=1)
    assert_follows(result, LOPSIDED)
    np.testing.assert_allclose(result.povm.effects, LOPSIDED, atol=0.012)
    np.testing.assert_allclose(result.ideal.effects, LOPSIDED, atol=1e-12)


@pytest.mark.slow
def test_the_same_povm_on_the_emulator_within_pulse_errors():
    experiment = MeasurementTomography([0, 1], lopsided(), probes=tetrahedron(2))
    result = experiment.run(emulator(2), shots=10000, seed=1)
    # The sudden flux pulse of the CZ exchanges a few percent of amplitude between the qubits.
    np.testing.assert_allclose(result.povm.effects, LOPSIDED, atol=0.07)
    # The tolerance is far below what any mix-up of order or sign would give.
    swap = [0, 2, 1, 3]
    for mixed_up in (LOPSIDED[swap], LOPSIDED[:, swap][:, :, swap], LOPSIDED.conj()):
        assert np.abs(mixed_up - LOPSIDED).max() > 0.3


@both_simulators
def test_the_sic_measurement_with_its_ancilla(make):
    circuit, effects = cases.sic()
    result = MeasurementTomography([3, 1], circuit, ancillas=[0]).run(make(), shots=4000, seed=1)
    assert_follows(result, effects)
    np.testing.assert_allclose(result.ideal.effects, effects, atol=1e-12)


def test_a_circuit_without_an_ideal_still_runs():
    circuit = QuantumCircuit(1, 1)
    circuit.x(0)
    with circuit.while_loop((0, 1)):
        circuit.z(0)
    circuit.measure(0, 0)
    with pytest.warns(QMTWarning, match="no ideal POVM.*while_loop"):
        result = MeasurementTomography([0], circuit).run(AerSimulator(), shots=100, seed=1)
    assert result.ideal is None
    assert_follows(result, cases.effects_of(np.eye(2))[::-1])


def test_a_simulated_detector_with_mixed_probes_and_its_own_outcomes():
    effects = cases.sic()[1]
    detector = SimulatedDetector(POVM(effects, labels="abcd"))
    experiment = MeasurementTomography([0], probes=ProbeSet(0.8 * pauli(1).states + np.eye(2) / 10))
    result = experiment.run(detector, shots=1e6, seed=1)
    assert_follows(result, effects)
    assert result.povm.labels == tuple("abcd")
    assert result.ideal is None
    assert np.array_equal(
        result.data.counts, experiment.run(detector, shots=1e6, seed=1).data.counts
    )
    with pytest.raises(InputError, match="mixed"):
        experiment.run(AerSimulator(), shots=10)
    with pytest.raises(InputError, match="4 outcomes, but the measurement has 2"):
        MeasurementTomography([0], QuantumCircuit(1)).run(detector, shots=10)


@pytest.mark.parametrize("shots", [500, [0, *range(400, 435)]])
def test_a_function_gets_one_plain_number_of_shots(shots):
    rng = np.random.default_rng(1)

    def bench(probes, shots):
        assert type(shots) is int
        return [rng.multinomial(shots, row) for row in probes.probabilities(POVM(LOPSIDED))]

    result = MeasurementTomography([0, 1]).run(bench, shots=shots)
    assert (result.data.shots == shots).all()
    assert_follows(result, LOPSIDED)


@pytest.mark.parametrize(
    ("bench", "message"),
    [
        (lambda probes, shots: np.full((6, 2), 0.5), "whole numbers"),
        (lambda probes, shots: np.full((2, 6), 5), "shape"),
        (lambda probes, shots: np.full((6, 2), 4), "8 counts for probe '0'"),
        (lambda probes, shots: np.tile([11, -1], (6, 1)), "-1"),
        (lambda probes, shots: None, "cannot be used"),
        (lambda probes, shots: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_what_a_function_returns_is_checked(bench, message):
    with pytest.raises(BackendError, match=message):
        MeasurementTomography([0]).run(bench, shots=10)


@pytest.mark.parametrize(
    "make",
    [*SIMULATORS.values(), lambda: SimulatedDetector(POVM(LOPSIDED))],
    ids=[*SIMULATORS, "povm"],
)
@pytest.mark.parametrize("shots", [1, 400])
def test_random_sampling_keeps_the_total(make, shots):
    experiment = MeasurementTomography([0, 1], lopsided())
    result = experiment.run(make(), shots=shots, seed=1, sampling="random")
    assert result.data.sampling == "random"
    assert result.data.shots.sum() == 36 * shots
    assert 0.4 * shots < result.data.shots.var() < 2 * shots
    assert (result.data.shots == 0).any() == (shots == 1)
    assert_follows(result, LOPSIDED)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shots": 0}, "shots is 0"),
        ({"shots": 2.5}, "shots is 2.5"),
        ({"shots": True}, "shots is True"),
        ({"shots": 10**30}, "most shots"),
        ({"shots": [5] * 5}, "one per probe"),
        ({"shots": [0] * 6}, "most shots"),
        ({"shots": [5, 5, 5, 5, 0, 0]}, "determine"),
        ({"shots": [5] * 6, "sampling": "random"}, "one number"),
        ({"shots": 5, "sampling": "uniform"}, "sampling"),
        ({"shots": 5, "method": "magic"}, "method"),
        ({"shots": 5, "seed": "a"}, "seed"),
    ],
)
def test_bad_options_are_refused_before_any_shot(options, message):
    with pytest.raises(InputError, match=message):
        MeasurementTomography([0]).run(never_called, **options)


@pytest.mark.parametrize(
    ("qubits", "options", "message"),
    [
        ([], {}, "at least one"),
        ([1, 1], {}, "each once"),
        ([-1], {}, "physical qubit is -1"),
        (2, {}, "give a list"),
        ("01", {}, "give a list"),
        (range(20), {}, "fewer qubits"),
        ([0], {"measurement": lopsided()}, "has 2 qubits"),
        ([0], {"probes": pauli(2)}, "dimension 4"),
        ([0], {"probes": ProbeSet(np.eye(2))}, "determine"),
        ([4, 5], {"ancillas": [5]}, "not physical qubits"),
    ],
)
def test_bad_experiments(qubits, options, message):
    with pytest.raises(InputError, match=message):
        MeasurementTomography(qubits, **options)


def test_bad_backends_and_sdks():
    experiment = MeasurementTomography([0])
    for backend in ("aer", None, AerSimulator):
        with pytest.raises(InputError, match="give an instance"):
            experiment.run(backend, shots=10)
    with pytest.raises(InputError, match="sdk is 'cirq'"):
        experiment.circuits("cirq")
    with pytest.raises(InputError, match="does not run qibo"):
        experiment.circuits("qibo", backend=AerSimulator())


def test_sdks_are_imported_only_when_used():
    script = """
import sys
import qmt_plugin.qibo, qmt_plugin.circuits._ideal
from qmt_plugin.experiments._measurement_tomography import MeasurementTomography
assert not {"qiskit", "qiskit_aer", "qibo", "qibolab"} & set(sys.modules)
from qiskit_aer import AerSimulator
experiment = MeasurementTomography([0])
experiment.run(AerSimulator(), shots=10)
experiment.analyze(AerSimulator().run(experiment.circuits()).result())
assert not {"qibo", "qibolab"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
