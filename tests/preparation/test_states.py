"""Shadows and estimators on a device with faults: the three truths, twirls and drift."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from faulty_device import WARM, Faults, FaultyDevice, really_prepared
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedEstimator, ShadowEstimator

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")

FAULTS = [
    Faults(0.02, 0, 0.03, 0, 0, (0.015, 0.04), 0.06, decay=0.02, leakage=0.01),
    Faults(0.08, 0, -0.04, 0, 0, (0.03, 0.08)),
    Faults(0.01, 0, 0.01, 0, -0.05, (0.01, 0.02), -0.1),
]
CROSSTALK = {"together": [(0, 1, 0.03), (1, 2, 0.02)], "pushes": [(2, 1, 0.04)]}
OBSERVABLES = [SparsePauliOp(label) for label in ("IIZ", "ZZI", "XYX", "IYZ", "ZIZ")]
OBSERVABLES.append(SparsePauliOp(["XXX", "IZZ", "IYI", "III"], [1, 0.5, -2, 3]))
BUDGETS = {MitigatedEstimator: {"shots": 20_000}, ShadowEstimator: {"settings": 3000, "shots": 20}}
ESTIMATORS = pytest.mark.parametrize("estimator", BUDGETS)


def tangle():
    circuit = QuantumCircuit(3)
    circuit.ry(0.9, 0)
    circuit.rz(0.5, 0)
    circuit.cx(0, 1)
    circuit.rx(0.7, 1)
    circuit.cx(1, 2)
    circuit.ry(0.4, 2)
    return transpile(circuit, basis_gates=["rz", "sx", "x", "cx"])


def ghz(width):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    return circuit


def truths(preparation, observables=OBSERVABLES, faults=FAULTS):
    cold = [replace(one, thermal=0) for one in faults]
    state = really_prepared(tangle(), cold if preparation == "corrected" else faults)
    return np.array([state.expectation_value(one).real for one in observables])


def estimated(estimator, device, pub, seed=1, **options):
    return estimator(device, seed=seed, **BUDGETS[estimator] | options).run([pub]).result()[0]


@pytest.mark.slow
@ESTIMATORS
@pytest.mark.parametrize("preparation", ["measured", "corrected"])
@pytest.mark.parametrize("twirl", [False, True])
def test_values_are_those_of_the_truth_that_was_asked_for(estimator, preparation, twirl):
    device, scores = FaultyDevice(FAULTS, **CROSSTALK if twirl else {}), []
    # That screen raises a false alarm in up to 5% of calibrations, and there are dozens here.
    warnings.filterwarnings("ignore", "Qubits . answered the same probe differently")
    if twirl:
        # The fit of the preparation sees that one qubit pushes another.
        warnings.filterwarnings("ignore", "The model of preparation")
    for seed in range(3):
        options = {"preparation": preparation, "twirl": twirl}
        result = estimated(estimator, device, (tangle(), OBSERVABLES), seed, **options)
        scores.append((result.data.evs - truths(preparation)) / result.data.stds)
    assert result.metadata["preparation"] == preparation
    assert np.abs(np.sum(scores, axis=0)).max() < 3.3 * np.sqrt(3)
    assert result.data.stds[0] < 0.02
    other = {"measured": "corrected", "corrected": "measured"}[preparation]
    assert np.abs((result.data.evs - truths(other)) / result.data.stds).max() > 3.3


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(("preparation", "parity"), [("measured", 0.96), ("corrected", 1.0)])
def test_the_parity_of_eight_warm_qubits(preparation, parity):
    device, mostly_x = FaultyDevice([WARM] * 8), qmt.RandomizedMeasurement.pauli([0.98, 0.01, 0.01])
    experiment = qmt.ShadowExperiment(ghz(8), measurement=mostly_x, preparation=preparation)
    shadow = experiment.run(device, settings=600, shots=40, seed=1, calibration_shots=10_000)
    assert f"Preparation  {preparation}" in str(shadow)
    data = estimated(MitigatedEstimator, device, (ghz(8), "X" * 8), preparation=preparation).data
    for found in (shadow.estimate("X" * 8), qmt.Estimate(data.evs, data.stds)):
        assert abs(found.value - parity) < 3 * found.stderr < 3 * 0.03


@ESTIMATORS
def test_with_ideal_probes_an_impossible_parity_warns(estimator):
    with pytest.warns(qmt.QMTWarning, match='outside its possible range.*preparation="measured"'):
        result = estimated(estimator, FaultyDevice([Faults(0.08)] * 3), (ghz(3), "XXX"))
    assert result.metadata["preparation"] == "ideal"


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"preparation": "measured"}, {"preparation": "corrected"}, {"twirl": True}]
)
def test_error_bars_cover(options):
    warnings.simplefilter("ignore", qmt.QMTWarning)
    # A twirl alone is no remedy for errors of the start or of the pulses.
    well_prepared = [replace(one, thermal=0, over_rotation=0, detuning=0) for one in FAULTS]
    faults = well_prepared if "twirl" in options else FAULTS
    device = FaultyDevice(faults, **CROSSTALK if "twirl" in options else {})
    truth, scores = truths(options.get("preparation"), faults=faults), []
    for seed in range(12):
        for estimator in (
            MitigatedEstimator(device, shots=500, calibration_shots=1000, seed=seed, **options),
            ShadowEstimator(
                device, settings=400, shots=50, calibration_shots=500, seed=seed, **options
            ),
        ):
            data = estimator.run([(tangle(), OBSERVABLES)]).result()[0].data
            scores.append((data.evs - truth) / data.stds)
    assert np.mean(np.abs(scores) < 1.96) >= 0.92
    assert np.std(scores) > 0.7


@ESTIMATORS
def test_the_gauge_is_in_the_error_bar_and_cancels_when_all_is_undone(estimator):
    device, pub = FaultyDevice([Faults(0.03, late_kick=0.03)] * 3), (QuantumCircuit(3), "ZZZ")
    kept, undone = (
        estimated(estimator, device, pub, preparation=one, calibration_shots=20_000).data
        for one in ("measured", "corrected")
    )
    assert abs(kept.evs - 0.94**3) > 0.05
    assert abs(kept.evs - 0.94**3) < 1.5 * kept.calibration_stds
    assert abs(undone.evs - 1) < 3 * undone.stds
    assert undone.calibration_stds < kept.calibration_stds / 2


@ESTIMATORS
def test_a_twirl_removes_what_a_qubit_that_is_not_read_does_to_the_readout(estimator):
    circuit = QuantumCircuit(2)
    circuit.ry(0.6, 0)
    circuit.x(1)
    device = FaultyDevice([Faults(flips=(0.01, 0.05))] * 2, pushes=[(1, 0, 0.1)])
    plain, twirled = (
        estimated(estimator, device, (circuit, "IZ"), twirl=t).data for t in (False, True)
    )
    assert abs(plain.evs - np.cos(0.6)) > 8 * plain.stds
    assert abs(twirled.evs - np.cos(0.6)) < 3 * twirled.stds


@pytest.mark.slow
def test_a_wide_twirl_takes_its_error_bar_over_its_sets_of_flips():
    pairs = [(q, q + 1, 0.02) for q in range(6)]
    device = FaultyDevice([Faults(flips=(0.0, 0.2))] * 7, together=pairs, pushes=[(0, 2, 0.2)])
    circuit, scores = QuantumCircuit(7), []
    circuit.x([0, 3])
    for seed in range(30):
        estimator = MitigatedEstimator(
            device, shots=200_000, calibration_shots=300, seed=seed, twirl=True
        )
        data = estimator.run([(circuit, ["IIIIZIZ", "IIIIZII", "ZZZZZZZ"])]).result()[0].data
        scores.append((data.evs - [-1, 1, 1]) / data.stds)
    assert np.mean(np.abs(scores) < 1.96) > 0.88
    assert np.abs(np.mean(scores, axis=0)).max() < 0.6


def backends():
    import qibo
    from fake_service import ibm_backend

    return {
        "aer": AerSimulator,
        "statevector": StatevectorSampler,
        "qibo": lambda: qibo.construct_backend("numpy"),
        "ibm": lambda: ibm_backend("manila")[0],
        "emulator": lambda: qmt.qibo.emulator(1),
    }


@pytest.mark.slow
@ESTIMATORS
@pytest.mark.parametrize("name", ["aer", "statevector", "qibo", "ibm", "emulator"])
def test_every_backend_twirls_and_corrects(estimator, name):
    width = 1 if name == "emulator" else 2
    circuit = QuantumCircuit(width)
    circuit.u(1.0, 0.6, 0, 0)
    if width > 1:
        circuit.cry(0.8, 0, 1)
    labels = ["I" * (width - 1) + letter for letter in "XYZ"]
    budget = {"shots": 1000} if estimator is MitigatedEstimator else {"settings": 300, "shots": 10}
    preparation = "ideal" if name == "emulator" else "corrected"
    options = budget | {"calibration_shots": 400, "twirl": True, "preparation": preparation}
    data = estimated(estimator, backends()[name](), (circuit, labels), **options).data
    exact = [Statevector(circuit).expectation_value(SparsePauliOp(one)).real for one in labels]
    assert (np.abs(data.evs - exact) < 3.5 * data.stds + 0.02).all()
    assert data.stds.max() < 0.08


@ESTIMATORS
def test_a_precision_is_reached_by_adding_to_every_part(estimator):
    device = FaultyDevice(FAULTS[:2], together=[(0, 1, 0.03)])
    options = {"preparation": "corrected", "twirl": True, "calibration_shots": 200, "seed": 1}
    budget = {"shots": 100} if estimator is MitigatedEstimator else {"settings": 100}
    own = estimator(device, **options | budget)
    results = own.run([(ghz(2), "ZZ"), (ghz(2), "IZ")], precision=0.02).result()
    assert abs(results[0].data.evs - 1) < 3 * results[0].data.stds <= 0.06
    assert results[1].data.stds <= 0.02
    assert abs(own.preparation.populations[1].value - 0.08) < 0.02


@pytest.mark.slow
def test_subsystems_saving_and_circuits_that_a_user_runs(tmp_path):
    device = FaultyDevice(FAULTS, together=[(0, 1, 0.04)])
    options = {"measured": [1, 0], "preparation": "corrected", "twirl": True}
    circuits = qmt.ShadowExperiment(tangle(), **options).circuits(
        settings=1500, seed=1, backend=device
    )
    result = device.run(circuits[::-1], 300, 1).result()
    qmt.save(qmt.ShadowExperiment(tangle(), **options).analyze(result), tmp_path / "shadow")
    shadow = qmt.load(tmp_path / "shadow")
    state = really_prepared(tangle(), [replace(one, thermal=0) for one in FAULTS]).data
    reduced = np.einsum("abcade->cbed", state.reshape([2] * 6)).reshape(4, 4)
    assert np.abs(shadow.reduced_state() - reduced).max() < 0.05
    purity, pair = shadow.purity(), shadow.estimate("ZZ")
    assert abs(purity.value - np.vdot(reduced, reduced).real) < 3 * purity.stderr
    assert abs(pair.value - np.diag(reduced).real @ [1, -1, -1, 1]) < 3 * pair.stderr < 0.2
    with pytest.raises(qmt.InputError, match="another state"):
        qmt.ShadowExperiment(tangle(), measured=[1, 0]).analyze(result)


def test_a_preparation_or_a_calibration_is_reused_with_its_truth():
    device, run = FaultyDevice(FAULTS), {"settings": 2000, "shots": 20, "seed": 1}
    first = qmt.ShadowExperiment(tangle(), preparation="corrected").run(device, **run)
    for preparation, calibration, truth in (
        (first.preparation, True, "measured"),
        (first.preparation.corrected(), True, "corrected"),
        ("ideal", first.calibration, "measured"),
        ("corrected", first.calibration, "corrected"),
    ):
        experiment = qmt.ShadowExperiment(tangle(), preparation=preparation)
        shadow = experiment.run(device, **run, calibration=calibration)
        found = shadow.estimate("ZZI")
        assert abs(found.value - truths(truth)[1]) < 3.5 * found.stderr
        assert f"Preparation  {truth}" in str(shadow)
    model = qmt.ReadoutCalibration(range(3), preparation="measured").run(
        device, shots=20_000, seed=1
    )
    for options in ({"model": model}, {"preparation": model.preparation}):
        result = estimated(MitigatedEstimator, device, (tangle(), OBSERVABLES), **options)
        assert (np.abs(result.data.evs - truths("measured")) < 3.5 * result.data.stds).all()
        assert result.metadata["preparation"] == "measured"


def test_resets_at_the_start_do_not_wipe_the_correction_and_later_ones_warn():
    circuit, device = QuantumCircuit(1), FaultyDevice([Faults(0.1)])
    circuit.reset(0)
    circuit.x(0)
    data = estimated(MitigatedEstimator, device, (circuit, "Z"), preparation="corrected").data
    assert abs(data.evs + 1) < 3 * data.stds < 0.05
    circuit.reset(0)
    with pytest.warns(qmt.QMTWarning, match="resets qubits in its course"):
        estimated(MitigatedEstimator, device, (circuit, "Z"), preparation="corrected")


def test_what_does_not_go_together_is_refused():
    device, run = FaultyDevice([WARM] * 2), {"settings": 5, "shots": 5, "seed": 1}
    plain = qmt.ShadowExperiment(ghz(2)).run(device, **run).calibration
    model = qmt.ReadoutCalibration([0, 1]).run(device, shots=100, seed=1)
    device.jobs.clear()
    for options, message in (
        ({"twirl": True}, "twirled"),
        ({"preparation": "measured"}, "did not"),
    ):
        experiment = qmt.ShadowExperiment(ghz(2), **options)
        with pytest.raises(qmt.InputError, match=message):
            experiment.run(device, **run, calibration=plain, check_calibration=False)
        with pytest.raises(qmt.InputError, match="calibration is False"):
            experiment.run(device, **run, calibration=False)
    with pytest.raises(qmt.InputError, match="dilation"):
        qmt.ShadowExperiment(ghz(2), measurement=qmt.RandomizedMeasurement.dilation(), twirl=True)
    with pytest.raises(qmt.InputError, match="took its probes to be ideal"):
        MitigatedEstimator(device, model, preparation="measured")
    with pytest.raises(qmt.InputError, match="needs 1 too"):
        estimated(
            ShadowEstimator, device, (ghz(2), "IZ"), preparation=qmt.Preparation({0: 0}).corrected()
        )
    assert not device.jobs


@ESTIMATORS
@pytest.mark.parametrize("options", [{}, {"preparation": "measured", "twirl": True}])
def test_a_drift_of_one_point_warns_in_a_later_call(estimator, options):
    device = FaultyDevice([Faults(flips=(0.015, 0.04))] * 3)
    own = estimator(device, seed=1, calibration_shots=10_000, **BUDGETS[estimator] | options)
    for _ in range(2):
        own.run([(ghz(3), "ZZI"), (ghz(3), "IZZ")])
    device.change(flips=(0.025, 0.05))
    with pytest.warns(qmt.QMTWarning, match="has drifted.*changed by 0.01"):
        own.run([(ghz(3), "ZZI")])


@pytest.mark.slow
def test_a_few_circuits_in_the_same_job_check_a_given_calibration():
    device, run = FaultyDevice([Faults(flips=(0.015, 0.04))] * 3), {"settings": 200, "shots": 100}
    experiment = qmt.ShadowExperiment(ghz(3))
    earlier = experiment.run(device, **run, seed=1, calibration_shots=20_000).calibration
    model = qmt.ReadoutCalibration(range(3)).run(device, shots=10_000, seed=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(100):
            MitigatedEstimator(device, model, seed=seed).run([(ghz(3), "ZZI")])
    assert len(caught) <= 1
    device.faults[2] = Faults(flips=(0.015, 0.06))
    device.jobs.clear()
    with pytest.warns(qmt.QMTWarning, match="physical qubits 2 has drifted"):
        estimated(MitigatedEstimator, device, (ghz(3), "ZZI"), model=model)
    assert len({str(one) for circuits, _ in device.jobs for one in circuits}) <= 7
    with pytest.warns(qmt.QMTWarning, match="physical qubits 2 has drifted"):
        experiment.run(device, **run, seed=2, calibration=earlier)
    experiment.run(device, **run, seed=2, calibration=earlier, check_drift=False)
    checked, plain = (
        experiment.cost(device, **run, seed=2, calibration=earlier, check_drift=one).shots
        for one in (True, False)
    )
    assert plain < checked <= 2.2 * plain


@ESTIMATORS
@pytest.mark.parametrize("change", [{"tilt": 0.08}, {"over_rotation": 0.05}])
def test_a_drift_of_the_axis_or_the_pulse_warns(estimator, change):
    device = FaultyDevice([Faults(flips=(0.015, 0.04))])
    own = estimator(device, seed=1, calibration_shots=20_000, **BUDGETS[estimator])
    own.run([(QuantumCircuit(1), "Z")])
    device.change(**change)
    with pytest.warns(qmt.QMTWarning, match="has drifted"):
        own.run([(QuantumCircuit(1), "Z")])


@ESTIMATORS
def test_a_qubit_that_is_corrected_but_not_read_is_checked(estimator):
    circuit, device = QuantumCircuit(2), FaultyDevice([Faults(0.02, flips=(0.01, 0.04))] * 2)
    circuit.cx(0, 1)
    own = estimator(device, seed=1, preparation="corrected", **BUDGETS[estimator])
    for _ in range(2):
        own.run([(circuit, "ZI")])
    device.faults[0] = replace(device.faults[0], thermal=0.08)
    with pytest.warns(qmt.QMTWarning, match="physical qubits 0 has drifted"):
        own.run([(circuit, "ZI")])


@ESTIMATORS
def test_a_leaning_start_warns(estimator):
    device = FaultyDevice([Faults(0.02, lean=0.1, flips=(0.01, 0.04))])
    with pytest.warns(qmt.QMTWarning, match=r"qubits 0 start off the Z axis, by up to 0\.(1|09)"):
        estimated(estimator, device, (QuantumCircuit(1), "Z"), preparation="corrected")


def test_a_calibration_does_not_silently_overrule_given_populations():
    device, run = FaultyDevice([WARM]), {"settings": 30, "shots": 10, "seed": 1}
    cold, warm = qmt.Preparation({0: 0.0}), qmt.Preparation({0: 0.08})
    model = qmt.ReadoutCalibration([0], preparation=cold).run(device, shots=500, seed=1)
    earlier = (
        qmt.ShadowExperiment(QuantumCircuit(1), preparation=cold).run(device, **run).calibration
    )
    for same in (cold, model.preparation.corrected()):
        MitigatedEstimator(device, model, preparation=same)
    with pytest.raises(qmt.InputError, match="model was taken with other populations"):
        MitigatedEstimator(device, model, preparation=warm)
    with pytest.raises(qmt.InputError, match="calibration was taken with other populations"):
        qmt.ShadowExperiment(QuantumCircuit(1), preparation=warm).run(
            device, **run, calibration=earlier
        )
