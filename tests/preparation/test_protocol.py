"""A qubit's start and pulse, told from its detector."""

import csv
import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from faulty_device import WARM, Faults, FaultyDevice
from qiskit import transpile
from qiskit.primitives import BackendSamplerV2, BitArray, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

import qmt_plugin as qmt

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")

LOPSIDED = [
    Faults(0.05, 0.03, 0.04, 0.01, 0.03, (0.01, 0.07), 0.08, decay=0.04, leakage=0.02),
    Faults(0.005, 0, -0.1, 0, 0, (0.03, 0.02)),
    Faults(0.02, -0.02, 0.01, 0, -0.05, (0.06, 0.1), -0.12),
]


def measured(device, qubits=None, shots=4000, seed=1, **options):
    qubits = range(len(device.faults)) if qubits is None else qubits
    options = {"preparation": "measured"} | options
    return qmt.ReadoutCalibration(qubits, **options).run(device, shots=shots, seed=seed)


def near(estimate, truth, margin=0.0):
    return abs(estimate.value - truth) <= 4 * estimate.stderr + margin


def many_runs(fault):
    """Independent qubits are independent runs. Return errors and 95% half-widths of p and flips."""
    errors, widths = [], []
    for seed in range(10):
        with warnings.catch_warnings():
            # One calibration in twenty may name a pair by chance.
            warnings.filterwarnings("ignore", "There is crosstalk")
            model = measured(FaultyDevice([fault] * 60), seed=seed)
        found, flips, gauges = model.preparation.populations, model.flips, model.preparation.gauges
        for qubit in range(60):
            estimates = found[qubit], *flips[qubit]
            errors.append(
                [one.value for one in estimates] - np.append(fault.thermal, fault.true_flips)
            )
            widths.append(
                [1.96 * one.stderr for one in estimates] + np.array([gauges[qubit], 0, 0])
            )
    return np.array(errors), np.array(widths)


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("fault", [WARM, replace(WARM, decay=0.05, leakage=0.01)])
def test_populations_and_flips_are_unbiased_and_covered(fault):
    errors, widths = many_runs(fault)
    assert np.abs(errors.mean(axis=0)).max() < 0.001
    covered = (np.abs(errors) < widths).mean(axis=0)
    assert 0.92 <= covered.min() <= covered.max() <= 0.98


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("kick", ["early_kick", "late_kick"])
def test_the_gauge_covers_readings_that_flip_qubits(kick):
    errors, widths = many_runs(replace(WARM, **{kick: 0.01}))
    assert abs(errors[:, 0].mean()) > 0.004
    assert (np.abs(errors) < widths).mean(axis=0).min() >= 0.92
    assert widths.mean(axis=0).max() < 0.015


@pytest.mark.parametrize("clusters", [None, [(0, 2)], "auto"])
def test_each_qubit_gets_its_own_errors(clusters):
    model = measured(FaultyDevice(LOPSIDED), [2, 0, 1], 20_000, clusters=clusters)
    found = model.preparation
    for qubit, fault in enumerate(LOPSIDED):
        assert near(found.populations[qubit], fault.thermal, found.gauges[qubit])
        assert near(found.over_rotations[qubit], fault.over_rotation)
        assert near(found.leakage[qubit], fault.leakage)
        assert all(map(near, model.flips[qubit], fault.true_flips))
        assert np.abs(model.qubit(qubit).effects - fault.effects).max() < 0.008
    assert "Preparation  measured" in str(model)


@pytest.mark.parametrize("fault", [Faults(lean=0.06), Faults(sway=0.03), Faults(over_rotation=0.1)])
def test_a_tilt_that_the_preparation_explains_is_not_corrected(fault):
    device = FaultyDevice([replace(fault, flips=(0.01, 0.03)), Faults(tilt=0.06)])
    model = measured(device, shots=20_000)
    assert model.table().to_frame()["Remarks"].tolist() == ["", "tilted"]
    assert near(model.tilts[1], 0.06)
    if not fault.over_rotation:
        assert qmt.ReadoutCalibration([0]).run(device, shots=20_000, seed=1).tilts[0].value > 0.03


@pytest.mark.slow
def test_corrections_undo_leakage_and_not_the_excitation():
    fault = Faults(thermal=0.05, flips=(0.02, 0.06), leakage=0.03)
    ones = 0.03 + 0.97 * (0.02 * 0.7 + 0.94 * 0.3)
    counts = {"0": round(1e6 * (1 - ones)), "1": round(1e6 * ones)}
    for clusters in (None, [(0, 1)]):
        model = measured(FaultyDevice([fault] * 2), shots=100_000, clusters=clusters)
        found = model.expectation_value(counts, "Z", [0])
        assert near(found, 0.4)
        assert found.stderr < 0.005


@pytest.mark.parametrize("sdk", ["qiskit", "qibo"])
@pytest.mark.parametrize("width", [1, 127])
def test_42_circuits_at_any_width(sdk, width):
    assert len(qmt.ReadoutCalibration(range(width), preparation="measured").circuits(sdk)) == 42


def test_circuits_that_a_user_compiles_and_runs_in_any_order():
    device, experiment = (
        FaultyDevice(LOPSIDED),
        qmt.ReadoutCalibration([1, 0], preparation="measured"),
    )
    circuits = transpile(experiment.circuits(), device, optimization_level=1)
    assert max(one.count_ops().get("sx", 0) for one in circuits) == 2 * 18
    result = device.run(experiment.circuits()[::-1], shots=20_000, seed_simulator=1).result()
    fresh = qmt.ReadoutCalibration([1, 0], preparation="measured")
    counts = result.get_counts()[::-1]
    for results in (result, counts, [BitArray.from_counts(one) for one in counts]):
        found = fresh.analyze(results).preparation
        assert near(found.populations[0], 0.05, found.gauges[0])
    with pytest.raises(qmt.InputError, match="41 results of the 42"):
        fresh.analyze(counts[1:])
    with pytest.raises(qmt.InputError, match="42 results"):
        qmt.ReadoutCalibration([1, 0]).analyze(counts)


def flipping_aer(width):
    noise = NoiseModel()
    for qubit in range(width):
        up, down = 0.01 * (1 + qubit), 0.1 - 0.01 * qubit
        noise.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    return AerSimulator(noise_model=noise)


@pytest.mark.parametrize("route", [lambda aer: aer, lambda aer: BackendSamplerV2(backend=aer)])
def test_aer_whole_and_in_slices(route):
    model = measured(route(flipping_aer(7)), [6, 0, 1, 2, 3, 4, 5], shots=1000)
    for qubit in range(7):
        assert all(map(near, model.flips[qubit], (0.01 * (1 + qubit), 0.1 - 0.01 * qubit)))
        assert near(model.preparation.populations[qubit], 0, model.preparation.gauges[qubit])


def test_ibm_in_one_job_that_the_cost_foretells():
    from fake_service import ibm_backend

    backend, api = ibm_backend("manila")
    experiment = qmt.ReadoutCalibration([3, 1], preparation="measured")
    cost = experiment.cost(backend, shots=500)
    assert (cost.jobs, cost.circuits, cost.shots) == (1, 42, 21_000)
    assert near(experiment.run(backend, shots=500).preparation.over_rotations[3], 0)
    assert len(api.jobs) == 1


@pytest.mark.parametrize("name", ["numpy", "clifford", "warm"])
def test_qibo_simulators(name):
    import qibo

    class Warm(qibo.backends.NumpyBackend):
        def execute_circuit(self, circuit, **options):
            warm = qibo.Circuit(circuit.nqubits, density_matrix=True)
            warm.add([qibo.gates.PauliNoiseChannel(q, [("X", 0.03 * (1 + q))]) for q in range(2)])
            warm.add(circuit.queue)
            return super().execute_circuit(warm, **options)

    backend = Warm() if name == "warm" else qibo.construct_backend(name)
    experiment = qmt.ReadoutCalibration([0, 1], preparation="measured")
    models = [experiment.run(backend, shots=300 if name == "clifford" else 4000, seed=1)]
    if name != "clifford":
        backend.set_seed(1)
        results = [backend.execute_circuit(one, nshots=4000) for one in experiment.circuits("qibo")]
        models.append(experiment.analyze(results))
    for model in models:
        for qubit in range(2):
            assert near(model.preparation.populations[qubit], 0.03 * (1 + qubit) * (name == "warm"))
            assert near(model.flips[qubit][0], 0)


def test_qibolab_reads_twice_and_the_emulator_says_what_is_missing():
    from qibolab._core.instruments.emulator import EmulatorController

    backend = qmt.qibo.emulator(1)
    experiment = qmt.ReadoutCalibration([0], preparation="measured")
    with pytest.raises(qmt.InputError, match=r"mid-circuit.*two-qubit gate.*qmt.Preparation\("):
        experiment.run(backend, shots=100)

    class Collapsing(EmulatorController):
        """A qubit that starts in 1 in 5% of shots, with perfect pulses and readings."""

        def play(self, configs, sequences, options, sweepers):
            rng, results = np.random.default_rng(1), {}
            for sequence in sequences:
                kets = np.eye(2, dtype=complex)[(rng.random(options.nshots) < 0.05).astype(int)]
                for _, step in sequence:
                    if step.kind == "pulse":
                        turn = Faults().pulse(np.pi / 2, step.relative_phase)
                        kets = kets @ turn.T
                    elif step.kind == "readout":
                        results[step.id] = (rng.random(len(kets)) < abs(kets[:, 1]) ** 2) * 1
                        kets = np.eye(2, dtype=complex)[results[step.id]]
            return results

    instruments = backend.platform.instruments
    instruments["emulator"] = Collapsing(address="", channels=instruments["emulator"].channels)
    model = experiment.run(backend, shots=4000)
    assert near(model.preparation.populations[0], 0.05)
    assert near(model.flips[0][1], 0)


def test_readings_that_do_not_collapse_are_refused():
    with pytest.raises(qmt.BackendError, match="does not collapse") as caught:
        measured(FaultyDevice([WARM], collapses=False))
    assert caught.value.partial["entries"]


@pytest.mark.parametrize("qubits", [[0, 1, 2], [1]])
def test_without_a_reading_in_mid_circuit_cnots_tell_the_populations(qubits):
    faults = [replace(one, leakage=0, lean=0) for one in LOPSIDED]
    model = measured(FaultyDevice(faults, reads_twice=False), qubits, shots=20_000)
    assert "CNOT" in str(model.preparation)
    for qubit in qubits:
        assert near(model.preparation.populations[qubit], faults[qubit].thermal)
        assert model.preparation.populations[qubit].stderr < 0.003
        assert all(map(near, model.flips[qubit], faults[qubit].true_flips))
        assert model.preparation.leakage[qubit].stderr == np.inf


def test_a_depolarising_cnot_adds_a_gauge_and_no_bias():
    class Static(AerSimulator):
        def configuration(self):
            found = super().configuration()
            found.multi_meas_enabled = False
            return found

    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.04, 2), "cx")
    noise.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.05, 0.95]]))
    found = measured(Static(noise_model=noise), [0, 1], shots=20_000).preparation
    # The gauge reaches from the true 0 upwards, since no population is negative.
    assert near(found.populations[0], found.gauges[0])
    assert found.populations[0].stderr < 0.0015
    assert 2 * found.gauges[0] == pytest.approx((1 - 0.96**2) / 4, abs=0.003)
    assert near(measured(StatevectorSampler(), [0, 1], 500).preparation.populations[1], 0)


def test_given_populations_leave_the_pulses_to_be_measured():
    device = FaultyDevice([WARM] * 2, reads_twice=False)
    given = qmt.Preparation({0: 0.02, 1: qmt.Estimate(0.02, 0.01)})
    model = measured(device, preparation=given)
    assert len({str(one) for circuits, _ in device.jobs for one in circuits}) <= 27
    assert near(model.preparation.over_rotations[0], 0.03)
    assert all(map(near, model.flips[0], WARM.true_flips))
    assert model.flips[0][0].stderr < 0.002 < 0.009 < model.flips[1][0].stderr


def test_a_preparation_is_reused_and_checked():
    device = FaultyDevice(LOPSIDED)
    earlier = measured(device, shots=20_000).preparation
    model = measured(device, [2, 0], 20_000, preparation=earlier)
    assert all(map(near, model.flips[0], LOPSIDED[0].true_flips))
    assert max(one.num_clbits for one in device.jobs[-1][0]) == 2
    device.change(thermal=0.08)
    with pytest.warns(qmt.QMTWarning, match="has drifted"):
        measured(device, [2, 0], preparation=earlier)
    with pytest.raises(qmt.InputError, match="needs 3 too"):
        measured(FaultyDevice([WARM] * 4), preparation=earlier)
    with pytest.raises(qmt.InputError, match="measured on aer_simulator"):
        measured(GenericBackendV2(3, noise_info=False), range(3), preparation=earlier)


def test_dead_and_inverted_detectors_and_few_shots():
    faults = [replace(WARM, flips=(0.5, 0.5)), replace(WARM, flips=(0.9, 0.97)), WARM]
    model = measured(FaultyDevice(faults))
    assert model.dead_qubits == [0]
    assert model.preparation.populations[0].stderr > 0.05
    assert near(model.preparation.populations[1], 0.02)
    assert near(measured(FaultyDevice([WARM]), shots=3).preparation.populations[0], 0.02)


def test_neighbours_that_flip_together_or_push_each_other_are_found():
    for crosstalk in ({"together": [(1, 2, 0.01)]}, {"pushes": [(2, 1, 0.05)]}):
        with pytest.warns(qmt.QMTWarning) as caught:
            measured(FaultyDevice([WARM] * 4, **crosstalk), shots=20_000)
        assert any("crosstalk between qubits (1, 2)" in str(one.message) for one in caught)


def test_counts_that_the_model_does_not_explain_warn():
    class Drifting(FaultyDevice):
        def _result(self, *arguments):
            self.change(flips=(self.faults[0].flips[0] + 0.002, 0.04))
            return super()._result(*arguments)

    with pytest.warns(qmt.QMTWarning) as caught:
        found = measured(Drifting([WARM]), shots=2000).preparation
    assert "does not explain the counts of qubits 0" in str(caught[0].message)
    assert "Warning: The model of preparation" in str(found)


def test_two_readings_of_ibm_perth(device_data):
    folder, counts = device_data / "ibm_perth_qnd", defaultdict(lambda: defaultdict(dict))
    pulses = {"0": "", "1": "00"}
    for row in csv.DictReader((folder / "counts.csv").read_text().splitlines()):
        if row["probe"] in pulses:
            between = {"Z": "", "X": "3", "Y": "2"}[row["basis"]]
            table = counts[int(row["qubit"])][f"{pulses[row['probe']]}M{between}M"]
            table[row["second"] + row["first"]] = int(row["count"])
    for row in csv.DictReader((folder / "final.csv").read_text().splitlines()):
        if row["probe"] in pulses:
            counts[int(row["qubit"])][f"{pulses[row['probe']]}M"][row["outcome"]] = int(
                row["count"]
            )
    # The turns between the readings are taken to be perfect, and qubit 0's are not.
    with pytest.warns(qmt.QMTWarning, match="does not explain the counts of qubits 0[.]"):
        found = qmt.Preparation.from_counts(counts)
    populations = [0.0135, 0.0115, 0.0068, 0.0097, 0.0088, 0.0167, 0.0019]
    leakage = [0.0144, 0.0127, 0.0111, 0.0122, 0.0005, 0.0086, 0.0043]
    assert [p.value for p in found.populations.values()] == pytest.approx(populations, abs=0.004)
    assert [p.value for p in found.leakage.values()] == pytest.approx(leakage, abs=0.004)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qmt.ReadoutCalibration([0], preparation="corrected"), "shadows and estimators"),
        (lambda: qmt.MeasurementTomography([0], preparation=True), "choose one of 'ideal'"),
        (lambda: qmt.MeasurementTomography(dim=2, preparation="measured"), "need physical_qubits"),
        (lambda: qmt.Preparation({0: 0.7}), "from 0 to 0.45"),
        (lambda: qmt.Preparation.from_counts({0: {"M": {"0": 1}}}), "at least M, 00M, MM, 00MM"),
        (
            lambda: measured(qmt.SimulatedDetector(qmt.povms.computational(1)), [0]),
            "takes circuits",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(qmt.InputError, match=message):
        make()
