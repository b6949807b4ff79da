"""Readings that steer a circuit: their correction, its price, and what is refused."""

import numpy as np
import pytest
from fake_service import ibm_backend
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from steered_device import (
    MEASURE_2,
    Reading,
    SteeredDevice,
    active_reset,
    constant_depth_ghz,
    exact_values,
    injected_t_gates,
    long_range_cnot,
    teleportation,
)

import qmt_plugin as qmt
from qmt_plugin.estimation._masks import Masks
from qmt_plugin.qiskit import MitigatedEstimator, ShadowEstimator, measured_qubits

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")


def noisy(up=0.02, down=0.05):
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]))
    return AerSimulator(noise_model=noise)


def assert_true(case, backend, most, heat=0.0, budget=40_000, **options):
    circuit, label, _ = case
    found = qmt.Estimator(backend, seed=1, **options).estimate(circuit, label, budget=budget)
    assert abs(found.value - exact_values(circuit, [label], heat)[0]) < 3.5 * found.stderr
    assert found.stderr < most


def with_measure_2(case):
    circuit, *rest = case
    circuit.data = [s.replace(MEASURE_2) if s.name == "measure" else s for s in circuit.data]
    return circuit, *rest


def two_turns():
    """Two readings at once, which steer gates that are no Paulis."""
    circuit = QuantumCircuit(3, 2)
    circuit.ry(0.8, [0, 1])
    circuit.measure([0, 1], [0, 1])
    for clbit in (0, 1):
        with circuit.if_test((clbit, 1)):
            circuit.rx(2.8, 2)
    return circuit, "ZII", None


@pytest.mark.parametrize(
    "case", [teleportation(4), constant_depth_ghz(3), long_range_cnot(4), injected_t_gates(3)]
)
def test_the_circuits_of_note_on_aer(case):
    assert exact_values(case[0], [case[1]])[0] == pytest.approx(case[2])
    assert_true(case, noisy(), 0.02, budget=20_000)


@pytest.mark.slow
@pytest.mark.parametrize("then", [0.0, 0.4])
@pytest.mark.parametrize("fault", [{"early": 0.04}, {"late": 0.04}, {"decay": 0.1}])
def test_an_active_reset_whether_the_qubit_flips_before_or_after_its_record(fault, then):
    assert_true(active_reset(then), SteeredDevice(measure=Reading(**fault)), 0.01)


@pytest.mark.slow
def test_heat_is_not_taken_for_wrong_records():
    assert_true(teleportation(2), SteeredDevice(heat=0.05), 0.015, heat=0.05)
    assert_true(two_turns(), SteeredDevice(heat=0.05), 0.02, heat=0.05)
    assert_true(two_turns(), SteeredDevice(heat=0.05), 0.03, budget=20_000, preparation="corrected")


@pytest.mark.parametrize("is_virtual", [False, True])
def test_a_tilted_reading_is_twirled_under_both_conventions(is_virtual):
    circuit = QuantumCircuit(2, 1)
    circuit.ry(1.2, 0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    device = SteeredDevice(is_virtual=is_virtual, measure=Reading(tilt=0.2))
    assert_true((circuit, "ZI", None), device, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("case", [teleportation(2), two_turns()])
def test_readings_that_err_together(case):
    assert_true(case, SteeredDevice(measure=Reading(together=0.08)), 0.018)


@pytest.mark.parametrize("case", [teleportation(2), active_reset(0.4)])
def test_each_reading_is_calibrated_with_its_own_instruction(case):
    device = SteeredDevice(measure_2=Reading(flips=(0.08, 0.15), late=0.04))
    assert_true(with_measure_2(case), device, 0.022)


@pytest.mark.slow
def test_rows_sums_and_their_difference():
    circuit, _, _ = injected_t_gates(2)
    circuit.ry(angle := Parameter("angle"), 0)
    energy, rows = {"IX": 1.0, "IY": -0.7, "IZ": 0.4}, [[0.3], [1.4]]
    found = qmt.Estimator(SteeredDevice(), seed=1, rounds=1).estimate(
        circuit, energy, rows, budget=9000
    )
    bound = (circuit.assign_parameters({angle: row[0]}) for row in rows)
    first, second = (exact_values(one, energy) @ [*energy.values()] for one in bound)
    for estimate, truth in [(found[0], first), (found[0] - found[1], first - second)]:
        assert abs(estimate.value - truth) < 3.5 * estimate.stderr < 0.25
    assert qmt.covariance(found)[0, 1] > 0


@pytest.mark.slow
@pytest.mark.parametrize("case", [teleportation(2), injected_t_gates(2)])
def test_a_precision_is_reached_and_a_checkpoint_resumes(case, tmp_path):
    options = {"precision": 0.03, "checkpoint": tmp_path / "run.jsonl"}
    found = qmt.Estimator(SteeredDevice(), seed=1).estimate(*case[:2], **options)
    assert 0.02 < found.stderr <= 0.03
    assert qmt.Estimator(again := SteeredDevice(), seed=1).estimate(*case[:2], **options) == found
    assert again.shots == 0


@pytest.mark.parametrize("rows", [1, 2, 3, 7, 40, 400])
def test_the_masks_of_a_setting_give_every_mask_its_weight(rows):
    chances = np.array([[0.9, 0.1, 0, 0], [1, 0, 0, 0], [0.8, 0.05, 0.03, 0.12], [0.7, 0.3, 0, 0]])
    settings = 12_000 // rows
    masks = Masks.stratified(chances, np.full(settings, rows), 20, np.random.default_rng(1))
    own = chances[np.arange(4), masks.errors].prod(axis=1)
    shares = np.bincount(masks.errors @ 4 ** np.arange(4), masks.scales * own) / (settings * rows)
    expected = np.einsum("a,b,c,d->dcba", *chances).ravel()[: len(shares)]
    np.testing.assert_allclose(shares, expected, atol=0.013)
    assert (masks.draws >= 0).any() == (rows < 400)


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(("case", "late"), [(teleportation(2), 0), (active_reset(0.4), 0.02)])
def test_intervals_cover(case, late):
    circuit, label, _ = case
    truth, faults = exact_values(circuit, [label], 0.02)[0], Reading(late=late)
    estimators = (
        qmt.Estimator(SteeredDevice(0.02, measure=faults), seed=k, rounds=1) for k in range(60)
    )
    found = [estimator.estimate(circuit, label, budget=3000) for estimator in estimators]
    scores = np.array([(one.value - truth) / one.stderr for one in found])
    assert abs(scores.mean()) < 3 / len(scores) ** 0.5
    assert 0.75 < scores.std() < 1.2


def test_the_cost_shows_the_overhead_of_the_cheapest_way():
    estimator, each = qmt.Estimator(noisy()), 1 / 0.93**2
    cnot = long_range_cnot(8)[0]
    for label, readings in [("Y" + "I" * 8 + "Y", 8), ("Z" + "I" * 8 + "Z", 4), ("I" * 9 + "Z", 0)]:
        assert estimator.cost(cnot, label, budget=500).overhead == pytest.approx(each**readings)
    cost = estimator.cost(*injected_t_gates(4)[:2], budget=500)
    assert cost.overhead == pytest.approx(each**4)
    assert "1.79 times the shots" in str(cost)


def test_a_hopeless_price_is_refused_before_any_shot_or_after_the_pilot():
    circuit, label, _ = injected_t_gates(12)
    with pytest.raises(
        qmt.InputError, match=r"12 steering readings raises the shots 2.11e\+05 times"
    ):
        qmt.Estimator(noisy(0.2, 0.2)).cost(circuit, label, precision=0.01)
    device = SteeredDevice(measure=Reading(flips=(0.4, 0.4)))
    with pytest.raises(qmt.InputError, match="4 steering readings"):
        qmt.Estimator(device, seed=1).estimate(*teleportation(4)[:2], precision=0.003)
    assert device.shots < 20_000


def test_a_reading_inside_a_loop_is_refused():
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    with circuit.while_loop((0, 1)):
        circuit.h(0)
        circuit.measure(0, 0)
    circuit.h(0)
    with pytest.raises(qmt.InputError, match="written inside a branch or a loop"):
        qmt.Estimator(noisy()).estimate(circuit, "X")


def test_whatever_leaves_the_errors_in_says_so():
    circuit, label, _ = teleportation(2)
    model = qmt.ReadoutCalibration(range(3)).run(noisy(), shots=1000, seed=1)
    whole = circuit.measure_all(inplace=False)
    for call in (
        lambda: MitigatedEstimator(noisy()).run([(circuit, label)]).result(),
        lambda: ShadowEstimator(noisy(), settings=50).run([(circuit, label)]).result(),
        lambda: qmt.ShadowExperiment(circuit).circuits(settings=2),
        lambda: qmt.Estimator(noisy(), model=model).estimate(circuit, label, budget=2000),
        lambda: model.expectation_value({"00000": 9, "10000": 9}, "ZIIII", measured_qubits(whole)),
    ):
        with pytest.warns(qmt.QMTWarning, match="errors are left in the result"):
            call()
    model.expectation_value({"00000": 9, "00001": 9}, "IIIIZ", measured_qubits(whole))


@pytest.mark.slow
@pytest.mark.parametrize("case", [with_measure_2(long_range_cnot(2)), injected_t_gates(2)])
def test_it_keeps_to_the_rules_of_ibms_service(case):
    backend, api = ibm_backend("kingston")
    api.flips[:] = 0.02, 0.08
    circuit, label, truth = case
    found = qmt.Estimator(backend, seed=1, rounds=1).estimate(
        transpile(circuit, backend, seed_transpiler=1), label, budget=6000
    )
    assert abs(found.value - truth) < 3.5 * found.stderr < 0.18


@pytest.mark.parametrize("case", [teleportation(2), injected_t_gates(1)])
def test_an_inverted_detector_is_corrected_like_any_other(case):
    assert_true(case, noisy(0.97, 0.92), 0.04, budget=10_000, preparation="ideal")
