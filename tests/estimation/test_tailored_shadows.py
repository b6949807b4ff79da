"""Shadows whose settings are chosen, as a user runs them."""

import csv
import warnings

import numpy as np
import pytest
import qibo
from faulty_device import Faults, FaultyDevice, really_prepared
from qibo.symbols import X, Y, Z
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp, Statevector, partial_trace, random_statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from sampling import Sampler, ising_chain, noisy_axes

import qmt_plugin as qmt

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")

ENERGY = SparsePauliOp(
    ["IIZ", "IZZ", "XYX", "ZYI", "YIX", "XXZ", "III"], [2, -0.8, 0.6, 0.5, -0.3, 0.1, 1]
)


def tangle():
    circuit = QuantumCircuit(3)
    circuit.u(0.5, 0.4, 0, 0)
    circuit.cx(0, 1)
    circuit.rx(0.7, 1)
    circuit.cx(1, 2)
    circuit.ry(0.9, 2)
    return transpile(circuit, basis_gates=["rz", "sx", "x", "cx"])


def exact(state, observable):
    return Statevector(state).expectation_value(SparsePauliOp(observable)).real


def initialized(ket):
    circuit = QuantumCircuit(len(ket).bit_length() - 1)
    circuit.initialize(ket, normalize=True)
    return circuit


def assert_near(found, truth, largest):
    assert abs(found.value - truth) < 3.5 * found.stderr
    assert found.stderr < largest


def assert_honest(estimates, truth, widest=1.3):
    errors, bars = np.array([(one.value - truth, one.stderr) for one in estimates]).T
    rms = np.sqrt(np.mean(errors**2))
    assert abs(errors.mean()) < 3 * rms / np.sqrt(len(errors))
    assert 0.8 < np.median(bars) / rms < widest
    assert np.mean(np.abs(errors) < 1.96 * bars) >= 0.9
    return rms


def molecule(folder, name):
    with open(folder / "molecules" / f"{name}.csv", newline="") as file:
        operator = SparsePauliOp.from_list([(p, float(c)) for p, c in list(csv.reader(file))[1:]])
    energies, states = np.linalg.eigh(operator.to_matrix())
    return operator, states[:, 0], energies[0]


@pytest.mark.slow
def test_hydrogen_beats_the_best_published_error_with_honest_bars(device_data):
    operator, ket, energy = molecule(device_data, "h2")
    experiment = qmt.ShadowExperiment(initialized(ket), observables=operator)
    options = {"total_shots": 1000, "calibration": False}
    shadows = (experiment.run(AerSimulator(), seed=seed, **options) for seed in range(100))
    assert assert_honest([one.estimate(operator) for one in shadows], energy) < 0.046
    shadow = experiment.run(AerSimulator(), total_shots=10**5, seed=1)
    assert shadow.outcomes[..., 0].size == 10**5
    assert_near(shadow.estimate(operator), energy, 0.0042)


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("field", [1, 0.1], ids=["critical", "nearly a stabiliser"])
def test_error_bars_match_on_a_chain(field):
    operator = ising_chain(range(6))[0]
    operator.coeffs[5:] *= field
    energies, states = np.linalg.eigh(operator.to_matrix())
    experiment = qmt.ShadowExperiment(initialized(states[:, 0]), observables=operator)
    backend, options = qibo.construct_backend("numpy"), {"total_shots": 2000, "calibration": False}
    shadows = (experiment.run(backend, seed=seed, **options) for seed in range(100))
    assert_honest([one.estimate(operator) for one in shadows], energies[0])


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("rounds", [None, 1])
def test_flips_and_tilts_leave_no_bias(rounds):
    tilts = [0.15, 0.04, -0.1]
    device = FaultyDevice([Faults(flips=(0.02, 0.07), tilt=tilt) for tilt in tilts])
    experiment = qmt.ShadowExperiment(tangle(), observables=ENERGY)
    options, truth = {"total_shots": 20_000, "rounds": rounds}, exact(tangle(), ENERGY)
    found = [experiment.run(device, seed=seed, **options).estimate(ENERGY) for seed in range(30)]
    assert assert_honest(found, truth, widest=1.5) < 0.05
    plain = experiment.run(device, seed=1, calibration=False, **options).estimate(ENERGY)
    assert abs(plain.value - truth) > 5 * plain.stderr


@pytest.mark.slow
@pytest.mark.parametrize("preparation", ["measured", "corrected"])
@pytest.mark.parametrize("twirl", [False, True])
def test_a_measured_preparation_and_a_twirl(preparation, twirl):
    faults = [Faults(p, over_rotation=0.02, flips=(0.02, 0.05)) for p in (0.06, 0.02, 0.04)]
    device = FaultyDevice(faults, together=[(0, 1, 0.04)] * twirl)
    cold = [Faults(0, over_rotation=0.02)] * 3
    truths = {
        name: really_prepared(tangle(), own).expectation_value(ENERGY).real
        for name, own in (("measured", faults), ("corrected", cold))
    }
    options = {"observables": ENERGY, "preparation": preparation, "twirl": twirl}
    shadow = qmt.ShadowExperiment(tangle(), **options).run(device, total_shots=100_000, seed=1)
    assert_near(shadow.estimate(ENERGY), truths[preparation], 0.04)
    assert abs(truths["measured"] - truths["corrected"]) > 0.15


@pytest.mark.slow
def test_a_faint_tilt_is_in_the_error_bar_where_commuting_terms_add_up():
    """No two terms share a setting, and a tilt of qubit 0 turns all eight into stabilisers."""
    signs = {0: 1, 2: -1, 4: 1}
    labels = ["".join("XY"[k >> q & 1] for q in range(4)) for k in range(16)]
    observable = {one + "Z": signs[one.count("Y")] for one in labels if one.count("Y") in signs}
    circuit = QuantumCircuit(5)
    circuit.h([0, 1])
    circuit.cx([1, 2, 3], [2, 3, 4])
    device = FaultyDevice([Faults(tilt=0.03), *[Faults()] * 4])
    experiment, scores = qmt.ShadowExperiment(circuit, observables=observable), []
    for seed in range(10):
        found = experiment.run(device, total_shots=5000, seed=seed).estimate(observable)
        scores.append(found.value / found.stderr)
        # The tilt is known from two probes of about 1,000 shots. Apart, the terms would give √8.
        assert found.stderr > 0.95 * 8 / np.sqrt(2000)
    # It is 1.35 of those standard errors.
    assert np.sqrt(np.mean(np.square(scores))) < 1.6


def test_qibo_circuits_and_hamiltonians():
    circuit = qibo.Circuit(3)
    circuit.add([qibo.gates.RY(0, 0.7), qibo.gates.CNOT(0, 1), qibo.gates.RX(1, 1.1)])
    circuit.add([qibo.gates.CNOT(1, 2), qibo.gates.U3(2, 0.4, 1.0, 0.2)])
    backend = qibo.construct_backend("numpy")
    form = 1.5 * Z(0) + 0.6 * X(0) * Y(1) * X(2) - Y(1) * Z(2) + 0.3
    hamiltonian = qibo.hamiltonians.SymbolicHamiltonian(form, backend=backend)
    ket = backend.execute_circuit(circuit).state()
    experiment = qmt.ShadowExperiment(circuit, observables=hamiltonian)
    for where in (backend, AerSimulator()):
        found = experiment.run(where, precision=0.02, rounds=4, seed=1).estimate(hamiltonian)
        assert_near(found, np.vdot(ket, hamiltonian.matrix @ ket).real, 0.02)


def test_a_precision_takes_little_more_than_the_fewest_shots_for_each_observable():
    circuit = QuantumCircuit(2)
    circuit.ry(0.2, 0)
    observables = [{"IZ": 3.0, "IX": 0.5}, {"YI": 1.0}]
    experiment = qmt.ShadowExperiment(circuit, observables=observables)
    shadow = experiment.run(AerSimulator(), precision=0.005, calibration=False, seed=1)
    assert max(one.stderr for one in shadow.estimate(observables)) <= 0.005
    fewest = (3 * np.sin(0.2) + 0.5 * np.cos(0.2)) ** 2 / 0.005**2
    assert fewest < shadow.outcomes[..., 0].size < 1.5 * fewest


@pytest.mark.slow
def test_a_precision_adds_no_bias_where_a_rare_outcome_carries_the_variance():
    circuit = QuantumCircuit(4)
    circuit.rx(2 * np.arcsin(0.004**0.5), 0)
    circuit.cx([0, 1, 2], [1, 2, 3])
    terms = [(letter, [q], size) for q in range(4) for letter, size in (("Z", 1), ("X", 0.2))]
    operator = SparsePauliOp.from_sparse_list(terms, 4)
    experiment = qmt.ShadowExperiment(circuit, observables=operator)
    backend, options = qibo.construct_backend("numpy"), {"precision": 0.04, "calibration": False}
    warnings.filterwarnings("ignore", "An error bar is")
    shadows = [experiment.run(backend, seed=seed, **options) for seed in range(150)]
    errors = [one.estimate(operator).value - exact(circuit, operator) for one in shadows]
    assert abs(np.mean(errors)) < 3 * np.std(errors) / np.sqrt(len(errors))
    assert len({tuple(stage.share for stage in one._stages) for one in shadows}) == 1


def test_strings_that_a_tilt_mixes_in_and_no_shot_measured_give_a_warning():
    circuit = QuantumCircuit(5)
    circuit.h(0)
    circuit.cx(range(4), range(1, 5))
    circuit.p(1.0, 4)
    experiment = qmt.ShadowExperiment(circuit, observables="XXXXX")
    shadow = experiment.run(
        FaultyDevice([Faults(tilt=0.2)] * 5), total_shots=50_000, rounds=1, seed=1
    )
    with pytest.warns(qmt.QMTWarning, match="Tilted detectors mix in strings"):
        found = shadow.estimate("XXXXX")
    assert abs(found.value - np.cos(1)) < found.stderr


def test_a_precision_shares_shots_between_state_and_calibration():
    """For Z on |1>, the state and the probe |1> each have the variance of its flips."""
    circuit, flips = QuantumCircuit(1), (0.1, 0.1)
    circuit.x(0)
    experiment = qmt.ShadowExperiment(circuit, observables="Z")
    shadow = experiment.run(FaultyDevice([Faults(flips=flips)]), precision=0.004, seed=1)
    assert_near(shadow.estimate("Z"), -1, 0.004)
    # Both poles are probed, though only one counts here.
    variance, state, calibration = 0.36 / 0.64, shadow.outcomes.size, shadow.calibration.counts[0]
    fewest = variance * (1 + np.sqrt(2)) ** 2 / 0.004**2
    assert state + calibration.sum() < 1.5 * fewest
    assert calibration[:2, 2].sum() > max(state, 0.8 * calibration.sum())


def test_terms_too_small_to_matter_get_no_shots_and_their_bound_is_in_the_error_bar():
    circuit = QuantumCircuit(8)
    circuit.h(range(8))
    tiny = {
        "".join("IX"[k >> q & 1] for q in range(8)): 5e-5 for k in range(1, 256) if k % 32 == 31
    }
    observable = {"Z" * 8: 1e-3, "IIIIIIIY": 1.0, **tiny}
    experiment = qmt.ShadowExperiment(circuit, observables=observable)
    shadow = experiment.run(AerSimulator(), precision=0.02, calibration=False, seed=1)
    assert not (shadow.bases[:, :5] == 0).all(axis=1).any()
    whole, rest = shadow.estimate([observable, "IIIIIIIY"])
    assert whole.stderr**2 - rest.stderr**2 == pytest.approx((1e-3 + 8 * 5e-5) ** 2)


def test_the_shadow_answers_other_questions_or_says_that_it_cannot(tmp_path):
    ket = random_statevector(32, seed=4)
    operator = ising_chain(range(5))[0]
    shadow = qmt.ShadowExperiment(initialized(ket.data), observables=operator).run(
        AerSimulator(), total_shots=200_000, seed=1
    )
    for label in ("IYIYI", "XIIIZ", "IIIYX"):
        assert_near(shadow.estimate(label), exact(ket, label), 0.07)
    pair = partial_trace(ket, [0, 2, 4])
    np.testing.assert_allclose(shadow.reduced_state([1, 3]), pair.data, atol=0.06)
    assert_near(shadow.purity([1, 3]), pair.purity().real, 0.03)
    assert_near(
        shadow.fidelity([0.6, 0.8j], [2]),
        0.5 + exact(ket, "IIYII") * 0.48 - exact(ket, "IIZII") * 0.14,
        0.02,
    )
    with pytest.warns(qmt.QMTWarning, match="No shot measured"):
        whole = shadow.purity()
    assert abs(whole.value - 1) < 2 * whole.stderr
    qmt.save(shadow, tmp_path / "shadow.json")
    assert qmt.load(tmp_path / "shadow.json").estimate(operator) == shadow.estimate(operator)
    assert "tailored in" in str(shadow)


def test_circuits_that_a_user_runs():
    experiment = qmt.ShadowExperiment(tangle(), observables=ENERGY)
    device = FaultyDevice([Faults(flips=(0.03, 0.08))] * 3)
    circuits = experiment.circuits(settings=100, seed=1, backend=device)
    result = device.run(circuits, 400, 1).result()
    again = qmt.ShadowExperiment(tangle(), observables=ENERGY)
    assert_near(again.analyze(result).estimate(ENERGY), exact(tangle(), ENERGY), 0.06)
    with pytest.raises(qmt.InputError, match="another state, measurement"):
        qmt.ShadowExperiment(tangle()).analyze(result)


def test_a_fixed_list_gives_each_term_the_mean_of_its_own_shots(tmp_path):
    ket = random_statevector(8, seed=2)
    listed = np.repeat([[2, 2, 2], [0, 1, 2], [2, 1, 0], [2, 0, 0]], [500, 40, 7, 300], axis=0)
    bases, bits = Sampler(ket.data)(listed, 1, 1)
    shadow = qmt.Shadow.from_pauli(bases, bits, fixed=True)
    signs, in_z = 1 - 2.0 * bits[:, 0], bases[:, 0] == 2
    found = shadow.estimate("IIZ")
    assert found.value == pytest.approx(signs[in_z, 0].mean())
    assert found.stderr == pytest.approx(signs[in_z, 0].std(ddof=1) / in_z.sum() ** 0.5, rel=0.01)
    observable = {"IIZ": 2.0, "ZYX": -1.0}
    by_hand = 2 * signs[in_z, 0].mean() - signs[~in_z].prod(axis=1).mean()
    assert shadow.estimate(observable, "canonical").value == pytest.approx(by_hand)
    with pytest.warns(qmt.QMTWarning, match="No shot measured 1 term, YII"):
        # What the shots show of X and Z on that qubit leaves a little less than 1 for Y.
        assert 0.65 < shadow.estimate({"YII": 0.7}).stderr <= 0.7
    with pytest.raises(qmt.InputError, match="fixed=True"):
        qmt.Shadow.from_pauli(bases, bits).estimate("IIZ")
    rows = ("".join("XYZ"[b] for b in basis[::-1]) for basis in bases)
    lines = (
        f"{row},{row},{''.join(map(str, bit[0, ::-1]))}\n"
        for row, bit in zip(rows, bits, strict=True)
    )
    (path := tmp_path / "list.csv").write_text("setting,basis,outcome\n" + "".join(lines))
    assert qmt.read_shadow(path, fixed=True).estimate("IIZ").value == pytest.approx(found.value)


def test_a_fixed_list_with_tilted_povms_and_sorted_shots():
    ket, effects = random_statevector(8, seed=3), [noisy_axes(0.03, 0.1, t) for t in (0.3, 0, -0.2)]
    listed = np.repeat(np.indices([3] * 3).reshape(3, -1).T, 1 + np.arange(27) % 4, axis=0)
    povms = {
        (q,): dict(zip("XYZ", map(qmt.POVM, own), strict=True)) for q, own in enumerate(effects)
    }
    sampler, found = Sampler(ket.data, effects), []
    for seed in range(100):
        bases, bits = sampler(listed, 20, seed)
        bits = np.take_along_axis(bits, np.argsort(bits @ [1, 2, 4], axis=1)[..., None], axis=1)
        found.append(qmt.Shadow.from_pauli(bases, bits, povms=povms, fixed=True).estimate(ENERGY))
    assert_honest(found, exact(ket, ENERGY))


@pytest.mark.parametrize("shots", [1, 10])
def test_error_bars_of_a_molecule_in_random_settings(device_data, shots):
    operator, ket, energy = molecule(device_data, "h2")
    sampler = Sampler(ket)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qmt.QMTWarning)
        found = [
            qmt.Shadow.from_pauli(*sampler(1000, shots, s)).estimate(operator) for s in range(80)
        ]
    assert_honest(found, energy, widest=1.4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.run(AerSimulator()), "just one of"),
        (lambda e: e.run(AerSimulator(), total_shots=10, precision=0.1), "just one of"),
        (lambda e: e.run(AerSimulator(), precision=0), "positive"),
        (lambda e: e.run(AerSimulator(), total_shots=99, rounds=0), "rounds"),
        (lambda e: e.run(AerSimulator(), total_shots=99).estimate("IIZ", groups=5), "at random"),
        (lambda _: qmt.ShadowExperiment(tangle()).run(AerSimulator(), precision=1), "observables="),
        (lambda _: qmt.ShadowExperiment(tangle(), observables="III"), "nothing to tailor"),
        (lambda _: qmt.ShadowExperiment(tangle(), observables="ZZ"), "2 qubits"),
        (
            lambda _: qmt.Shadow.from_pauli([[0]], [[0]], probabilities=[1, 0, 0], fixed=True),
            "not drawn",
        ),
    ],
)
def test_what_is_ambiguous_is_refused(call, message):
    with pytest.raises(qmt.InputError, match=message):
        call(qmt.ShadowExperiment(tangle(), observables=ENERGY))


def test_few_settings_of_many_shots_measure_every_term():
    energy = SparsePauliOp(["ZZZ", "XYX", "YXY"], [1, 0.5, 0.7])
    experiment = qmt.ShadowExperiment(tangle(), observables=energy)
    shadow = experiment.run(AerSimulator(), settings=3, shots=5000, calibration=False, seed=1)
    assert_near(shadow.estimate(energy), exact(tangle(), energy), 0.02)


def test_a_term_without_shots_warns_whatever_the_unit_of_the_observables():
    experiment = qmt.ShadowExperiment(tangle(), observables={"ZZZ": 1e6, "IXX": 1e6})
    shadow = experiment.run(AerSimulator(), total_shots=400, calibration=False, seed=1)
    with pytest.warns(qmt.QMTWarning, match="No shot measured 1 term, YYY"):
        assert_near(shadow.estimate("YYY"), exact(tangle(), "YYY"), 1.01)


def test_the_error_bar_of_a_twirl_holds_the_luck_of_a_single_draw_of_flips():
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.12, 0.88]]))
    backend = AerSimulator(noise_model=noise)
    experiment = qmt.ShadowExperiment(tangle(), observables="IIZ", twirl=True)
    calibration = experiment.run(backend, total_shots=100, calibration_shots=20_000, seed=0)
    options = {"settings": 1, "shots": 20_000, "calibration": calibration.calibration}
    for seed in range(3):
        found = experiment.run(backend, seed=seed, **options).estimate("IIZ")
        assert abs(found.value - exact(tangle(), "IIZ")) < 2 * found.stderr < 0.4
