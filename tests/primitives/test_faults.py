"""The full twirl and the three readings, under each fault of a real device."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from faulty_device import DriftingDevice, Faults, FaultyDevice, really_prepared
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RYGate
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error

import qmt_plugin as qmt
from qmt_plugin.preparation._three_readings import within_physical
from qmt_plugin.probes._twirling import sets_per_array, twirl_variants

BASE = Faults(flips=(0.015, 0.04))
ALL = replace(
    BASE, thermal=0.02, over_rotation=0.03, tilt=0.05, decay=0.05, leakage=0.01, leak_reads=0.5
)
LABELS = ["IIZ", "ZZI", "XXX", "IYX"]


def state():
    circuit = QuantumCircuit(3)
    circuit.ry(0.9, 0)
    circuit.cx([0, 1], [1, 2])
    circuit.ry(0.5, 0)
    circuit.rx(0.4, 1)
    return transpile(circuit, basis_gates=["rz", "sx", "x", "cx"])


def truths(faults):
    prepared = really_prepared(state(), faults)
    return np.array([prepared.expectation_value(SparsePauliOp(one)).real for one in LABELS])


@pytest.mark.parametrize(("read", "spectators"), [(1, 0), (4, 0), (4, 3), (13, 30), (17, 0)])
def test_every_qubit_that_is_read_meets_all_variants_of_every_other(read, spectators):
    places = np.arange(sets_per_array(read, spectators))
    variants = twirl_variants(read, spectators, places, np.random.default_rng(1)).astype(int)
    assert (np.sort(variants.reshape(len(places), 4, -1), axis=1) == np.arange(4)[:, None]).all()
    for first, second in itertools.product(range(read), range(read + spectators)):
        pairs = np.bincount(4 * variants[:, first] + variants[:, second], minlength=16)
        assert first == second or (pairs == len(variants) // 16).all()


@pytest.mark.parametrize("virtual", [True, False], ids=["hardware's rz", "a simulator's rz"])
def test_the_twirl_removes_a_tilt_under_both_conventions(virtual):
    tilts, noise = (0.25, -0.2, 0.3), NoiseModel(basis_gates=["rz", "sx", "x", "cx"])
    for qubit, tilt in enumerate(tilts):
        noise.add_quantum_error(
            coherent_unitary_error(RYGate(tilt).to_matrix()), "measure", [qubit]
        )
    device = (
        FaultyDevice([Faults(tilt=t) for t in tilts])
        if virtual
        else AerSimulator(noise_model=noise)
    )
    found = qmt.Estimator(device, preparation="ideal", seed=1).estimate(
        state(), LABELS, precision=0.005
    )
    for estimate, label in zip(found, LABELS, strict=True):
        truth = Statevector(state()).expectation_value(SparsePauliOp(label)).real
        assert abs(estimate.value - truth) < 3.3 * estimate.stderr


def populations(faults, budget, seed=1):
    estimator = qmt.Estimator(FaultyDevice(faults), seed=seed)
    estimator.estimate(QuantumCircuit(len(faults)), "Z" * len(faults), budget=budget)
    return estimator.preparation


@pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")
def test_neither_decay_nor_leakage_passes_for_heat():
    faults = [
        replace(BASE, thermal=0.02, decay=0.1),
        replace(BASE, thermal=0.01, leakage=0.04, leak_reads=0.5),
        replace(BASE, leakage=0.04, over_rotation=0.03),
        Faults(thermal=0.03, flips=(0.97, 0.95), leakage=0.03, leak_reads=0.2),
    ]
    found = populations(faults, 2_000_000)
    for qubit, fault in enumerate(faults):
        own = found.populations[qubit]
        assert abs(own.value - fault.thermal) < 3.3 * own.stderr < 0.002
        assert found.gauges[qubit] == 0


@pytest.mark.slow
@pytest.mark.parametrize("kick", ["early_kick", "late_kick"])
@pytest.mark.parametrize("thermal", [0.0, 0.02])
def test_the_gauge_holds_a_kick_and_stays_physical(kick, thermal):
    found = populations([replace(BASE, thermal=thermal, **{kick: 0.01})] * 2, 1_000_000)
    for qubit in range(2):
        own, gauge = found.populations[qubit], found.gauges[qubit]
        assert abs(own.value - thermal) < gauge + 3.3 * own.stderr
        assert own.value - gauge > -3.3 * own.stderr
        assert gauge < (0.001 if (kick, thermal) == ("late_kick", 0) else 0.006)


def test_only_the_gauge_is_cut_at_zero():
    middles, widths = within_physical(
        np.array([-0.002, 0.002, 0.02]), np.array([0, 0.005, 0.005]), 0.021
    )
    np.testing.assert_allclose([middles, widths], [[-0.002, 0.0035, 0.018], [0, 0.0035, 0.003]])


@pytest.mark.filterwarnings("ignore::qmt_plugin.QMTWarning")
def test_the_full_measurement_allows_for_no_negative_population():
    experiment = qmt.ReadoutCalibration([0], preparation="measured")
    found = experiment.run(
        FaultyDevice([replace(BASE, late_kick=0.01)]), shots=50_000, seed=1
    ).preparation
    assert abs(found.populations[0].value) + found.gauges[0] < 0.0015


@pytest.mark.slow
@pytest.mark.parametrize(
    "size", [{"budget": 60_000}, {"precision": 0.012}], ids=["budget", "precision"]
)
def test_error_bars_are_honest_under_every_fault_at_once(size):
    errors, bars = [], []
    for seed in range(40):
        device = DriftingDevice([ALL] * 3, 0.2, together=[(0, 1, 0.01)], pushes=[(2, 1, 0.02)])
        found = qmt.Estimator(device, seed=seed).estimate(state(), LABELS, **size)
        errors.append([one.value for one in found] - truths([ALL] * 3))
        bars.append([one.stderr for one in found])
    assert np.mean(np.abs(errors) < 1.96 * np.array(bars)) >= 0.91
    assert np.sqrt(np.mean(np.square(bars)) / np.mean(np.square(errors))) < 1.3
