"""What an error bar must hold beside shot noise, and what must warn."""

import warnings

import numpy as np
import pytest
from faulty_device import Faults, FaultyDevice
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from readout_truth import bit_array, detector, probe_shots

import qmt_plugin as qmt
from qmt_plugin.operators._observables import pauli_sum
from qmt_plugin.operators._range import outside_range
from qmt_plugin.probes._simultaneous import cluster_probes
from qmt_plugin.qiskit import MitigatedEstimator, ShadowEstimator, measured_qubits

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")


@pytest.mark.parametrize("width", [2, 5, 8])
def test_the_default_calibration_finds_neighbours_that_flip_together(width):
    experiment, rng = qmt.ReadoutCalibration(range(width)), np.random.default_rng(1)
    assert len(experiment.probes) <= 24
    for first in range(width - 1):
        pair = first, first + 1
        shots = probe_shots(experiment.probes, 0.01, 0.02, 4000, rng, together=[(*pair, 0.01)])
        with pytest.warns(qmt.QMTWarning, match="crosstalk.*twirl=True"):
            assert list(experiment.analyze(shots).crosstalk) == [pair]


def test_the_first_releases_circuits_are_still_analysed():
    qubits = tuple(range(5))
    design = cluster_probes([(qubit,) for qubit in qubits], qubits, (), aligned=False)
    probes = ["".join("01+-rl"[k] for k in row[::-1]) for row in design]
    assert probes != qmt.ReadoutCalibration(qubits).probes
    shots = probe_shots(probes, 0.01, 0.06, 4000, np.random.default_rng(1))
    flips = qmt.ReadoutCalibration(qubits).analyze(shots).flips
    assert [down.value for _, down in flips.values()] == pytest.approx([0.06] * 5, abs=0.008)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "tilt"), [(1, 0.03), (4, 0.02), (12, 0.01), (4, 0.005)])
def test_a_faint_tilt_is_inside_the_error_bar(width, tilt):
    rng, experiment = np.random.default_rng(1), qmt.ReadoutCalibration(range(width))
    along = {"0": np.cos(tilt), "1": -np.cos(tilt), "+": np.sin(tilt), "-": -np.sin(tilt)}

    def read(probe, shots):
        means = np.array([along.get(letter, 0.0) for letter in probe[::-1]])
        return bit_array(rng.random((shots, width)) < 0.01 + 0.48 * (1 - means))

    mean = {"I" * k + "Z" + "I" * (width - 1 - k): 1 / width for k in range(width)}
    misses = 0
    for _ in range(60):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = experiment.analyze([read(probe, 1000) for probe in experiment.probes])
            found = model.expectation_value(read("+" * width, 20_000), mean, range(width))
        misses += not caught and abs(found.value) > 3 * found.stderr
    assert misses <= 5


@pytest.mark.slow
@pytest.mark.parametrize("truth", [1e-4, 3e-4, 7e-4, 1.5e-3])
def test_a_rare_string_is_covered_even_if_no_shot_gave_it(truth):
    rng, model = (
        np.random.default_rng(1),
        qmt.ReadoutModel({(q,): detector(0.01, 0.02) for q in range(4)}),
    )
    covered = 0
    for _ in range(200):
        bits = rng.random((4096, 4)) < 0.01 + 0.97 * (rng.random((4096, 1)) < truth)
        found = model.expectation_value(bit_array(bits), "1111", range(4))
        covered += abs(found.value - truth) < 1.96 * found.stderr
    assert covered >= 0.92 * 200


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "budget"),
    [(MitigatedEstimator, {"shots": 20}), (ShadowEstimator, {"settings": 20, "shots": 1})],
)
def test_stopping_on_a_precision_keeps_the_coverage(estimator, budget):
    from qiskit_aer import AerSimulator

    circuit, perfect = QuantumCircuit(1), qmt.ReadoutModel({(0,): detector(0, 0)})
    circuit.ry(0.3, 0)
    exact = {"model": perfect} if estimator is MitigatedEstimator else {"calibration": False}
    own = estimator(AerSimulator(), seed=1, check_drift=False, **budget | exact)
    data = [own.run([(circuit, "Z")], precision=0.02).result()[0].data for _ in range(100)]
    scores = np.array([(one.evs - np.cos(0.3)) / one.stds for one in data])
    assert np.mean(np.abs(scores) < 1.96) >= 0.92


@pytest.mark.parametrize(("width", "settings"), [(1, 15), (1, 40), (2, 40), (2, 100)])
def test_a_purity_from_few_settings_is_covered(width, settings):
    rng, scores = np.random.default_rng(1), []
    for _ in range(200):
        bases = rng.integers(3, size=(settings, width))
        bits = rng.integers(2, size=(settings, 50, width)) * (bases != 2)[:, None]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = qmt.Shadow.from_pauli(bases, bits).purity()
        scores += [] if caught else [abs(found.value - 1) / found.stderr]
    assert np.mean(np.array(scores) < 1.96) >= 0.92
    assert np.mean(np.array(scores) > 3) <= 0.025


@given(
    st.sampled_from([2, 4, 9]).flatmap(
        lambda width: st.dictionaries(
            st.text("IIXYZ", min_size=width, max_size=width),
            st.integers(1, 30).map(lambda k: (-1) ** k * k / 10),
            min_size=1,
            max_size=6,
        ).filter(lambda terms: set("".join(terms)) != {"I"})
    )
)
def test_the_range_is_the_spectrums(terms):
    spectrum = np.linalg.eigvalsh(SparsePauliOp.from_list(terms.items()).to_matrix())
    observable = pauli_sum(terms, len(next(iter(terms))))
    for edge, outward in ((spectrum[0], -1), (spectrum[-1], 1)):
        assert not outside_range(qmt.Estimate(edge + outward * 0.03, 0.01), observable)
        assert outside_range(qmt.Estimate(edge + outward * 0.04, 0.01), observable)


def test_impossible_values_warn_wherever_they_are_made():
    model = qmt.ReadoutModel({(q,): detector(0.1, 0.1) for q in range(3)})
    for observable, span in (
        ("ZZZ", "-1 to 1"),
        ("001", "0 to 1"),
        ({"IIZ": 1, "ZZI": 2}, "-3 to 3"),
    ):
        with pytest.warns(qmt.QMTWarning, match=f"possible range, {span}. .*drifted") as caught:
            model.expectation_value({"000": 10_000}, observable, range(3))
        assert caught[0].filename == __file__
    rng = np.random.default_rng(1)
    bases = rng.integers(3, size=(20_000, 1))
    blurred = qmt.RandomizedMeasurement.pauli().effects * 0.8 + 0.1 * np.eye(2)
    povms = {(0,): dict(zip("XYZ", map(qmt.POVM, blurred), strict=True))}
    shadow = qmt.Shadow.from_pauli(
        bases, rng.integers(2, size=bases.shape) * (bases != 2), povms=povms
    )
    for estimate in (lambda: shadow.estimate("Z"), shadow.purity, lambda: shadow.fidelity([1, 0])):
        with pytest.warns(qmt.QMTWarning, match="outside its possible range"):
            estimate()


def test_a_clbit_that_steered_later_gates_warns_when_joined_with_another():
    reset = QuantumCircuit(1, 2)
    reset.x(0)
    reset.measure(0, 0)
    with reset.if_test((reset.clbits[0], 1)):
        reset.x(0)
    reset.measure(0, 1)
    model, qubits = qmt.ReadoutModel({(0,): detector(0.01, 0.12)}), measured_qubits(reset)
    counts = {"01": 8712, "11": 88, "10": 1056, "00": 144}
    with pytest.warns(qmt.QMTWarning) as caught:
        model.expectation_value(counts, "ZZ", qubits)
    assert "Clbits 0 steered later gates" in str(caught[0].message)
    with pytest.warns(qmt.QMTWarning, match="Clbits 1 are read after gates that other readings"):
        values = [one.value for one in model.expectation_value(counts, ["IZ", "ZI"], qubits)]
    assert values == pytest.approx([-1, 0.76])


def test_from_counts_refuses_probes_that_are_not_what_their_labels_say():
    ones = np.array([0.05, 0.95, 0.5, 0.5, 0.5, 0.5])
    data = qmt.TomographyData(
        qmt.probes.pauli(1).thermal(0.05), np.rint(1e6 * np.c_[1 - ones, ones])
    )
    with pytest.raises(qmt.InputError, match="probe '0' is not the perfect state"):
        qmt.ReadoutModel.from_counts(data)


def test_a_tilt_is_measured_and_corrected_where_rz_is_virtual():
    device = FaultyDevice([Faults(flips=(0.01, 0.04), tilt=0.1)])
    for preparation in ("ideal", "measured"):
        estimator = MitigatedEstimator(device, shots=40_000, seed=1, preparation=preparation)
        for angle in np.linspace(0, 5, 4):
            circuit = QuantumCircuit(1)
            circuit.sx(0)
            circuit.rz(angle, 0)
            data = estimator.run([(circuit, ["X", "Y", "Z"])]).result()[0].data
            assert (np.abs(data.evs - [np.sin(angle), -np.cos(angle), 0]) < 4 * data.stds).all()
        assert abs(estimator.model.tilts[0].value - 0.1) < 0.015


def test_a_qibo_axis_correction_is_no_part_of_a_state():
    import qibo

    circuit = qibo.Circuit(1)
    circuit.add([qibo.gates.RY(0, 1.0), qibo.gates.RZ(0, 0.4), qibo.gates.M(0)])
    compiled = qmt.qibo.AxisCorrection(qmt.ReadoutModel({(0,): detector(0, 0, 0.3, 1.0)}))(circuit)
    estimator = MitigatedEstimator(qibo.construct_backend("numpy"), shots=40_000, seed=1)
    data = estimator.run([(compiled, ["X", "Z"])]).result()[0].data
    assert data.evs == pytest.approx([np.sin(1) * np.cos(0.4), np.cos(1)], abs=0.02)
