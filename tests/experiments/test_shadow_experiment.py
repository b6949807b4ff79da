"""Shadows from circuits, against states and effects that are known without the library."""

import itertools

import numpy as np
import pytest
import qibo
from backends import cases
from qibo import Circuit, gates
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import RYGate
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import DensityMatrix, Pauli, Statevector, partial_trace, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import coherent_unitary_error
from qiskit_aer.primitives import SamplerV2
from scipy.stats import binom

import qmt_plugin as qmt
from qmt_plugin.probes._simultaneous import balanced_probes
from qmt_plugin.qibo import emulator

FLIPS = {0: (0.05, 0.15), 1: (0.12, 0.06), 2: (0.07, 0.14), 3: (0.15, 0.05), 4: (0.05, 0.1)}
TILT = RYGate(0.2).to_matrix()
LINE = [[a, b] for k in range(4) for a, b in ((k, k + 1), (k + 1, k))]
Random = qmt.RandomizedMeasurement
CLASSES = {
    "pauli": Random.pauli(),
    "biased": Random.pauli([0.5, 0.2, 0.3]),
    "mub": Random.mub(random_unitary(2, seed=1).data, [0.3, 0.3, 0.4]),
    "projective": Random.projective([[0.6, 0, 0.8], [0, -0.8, 0.6], [-0.8, 0.6, 0], [0, 0, -1]]),
    "dilation": Random.dilation(qmt.povms.random(2, 4, rank=1, seed=3)),
}


def noisy_aer(**options):
    model = cases.readout_noise(FLIPS)
    model.add_all_qubit_quantum_error(coherent_unitary_error(TILT), "measure")
    model.add_basis_gates(["u", "rx", "ry", "s"])
    return AerSimulator(noise_model=model, max_parallel_threads=1, **options)


def numpy_backend():
    return qibo.construct_backend("numpy")


def triangle(angle=0.9):
    """Lopsided and complex, with gates that no line of qubits has."""
    circuit = QuantumCircuit(3)
    circuit.compose(cases.lopsided(), [0, 1], inplace=True)
    circuit.ry(0.5, 2)
    circuit.cry(1.3, 1, 2)
    circuit.cx(0, 2)
    circuit.rx(angle, 2)
    circuit.t(0)
    return circuit


def assert_estimates(shadow, state, slack=0.0):
    labels = ["".join(p) for p in itertools.product("IXYZ", repeat=shadow.num_qubits)][1:]
    for label, found in zip(labels, shadow.estimate(labels, "canonical"), strict=True):
        truth = state.expectation_value(Pauli(label)).real
        assert abs(found.value - truth) < 4.5 * found.stderr + slack, label
        assert found.stderr < 0.25, label


def assert_born(shadow, state, measurements):
    """Fail if a count of any setting is too unlikely. False alarms: under 1 in 10^4."""
    settings = np.unique(shadow.bases, axis=0)
    for setting in settings:
        effects = [one.effects[basis] for one, basis in zip(measurements, setting, strict=True)]
        shots = shadow.outcomes[(shadow.bases == setting).all(axis=1)].reshape(-1, len(setting))
        outcomes = list(itertools.product(*(range(len(own)) for own in effects)))
        for outcome in outcomes:
            joint = np.ones((1, 1))
            for own, value in zip(effects, outcome, strict=True):
                joint = np.kron(own[value], joint)
            born = np.trace(joint @ DensityMatrix(state).data).real.clip(0, 1)
            count = (shots == outcome).all(axis=1).sum()
            tail = min(binom.cdf(count, len(shots), born), binom.sf(count - 1, len(shots), born))
            assert tail > 5e-5 / len(settings) / len(outcomes)


@pytest.mark.parametrize("make", [AerSimulator, numpy_backend])
@pytest.mark.parametrize(
    "names", [("pauli", "biased"), ("projective", "mub"), ("dilation", "mub"), ("dilation",) * 2]
)
def test_every_class_follows_the_born_rule(make, names):
    measurements = [CLASSES[name] for name in names]
    experiment = qmt.ShadowExperiment(triangle(), measured=[2, 0], measurement=measurements)
    shadow = experiment.run(make(), settings=4000, shots=5, seed=1, calibration_shots=4000)
    state = partial_trace(Statevector(triangle()), [1]).reverse_qargs()
    assert_born(shadow, state, measurements)
    for site, one in enumerate(measurements):
        np.testing.assert_allclose(shadow.calibration.effects[site], one.effects, atol=0.035)
        drawn = np.bincount(shadow.bases[:, site]) / 4000
        np.testing.assert_allclose(drawn, one.probabilities, atol=0.035)


def runtime_sampler():
    from qiskit_ibm_runtime import SamplerV2

    return SamplerV2(mode=AerSimulator())


@pytest.mark.parametrize(
    "make",
    [
        SamplerV2,
        StatevectorSampler,
        lambda: BackendSamplerV2(backend=AerSimulator()),
        runtime_sampler,
        lambda: GenericBackendV2(5, coupling_map=LINE, noise_info=False, seed=1),
    ],
)
@pytest.mark.parametrize("name", ["mub", "dilation"])
def test_samplers_and_devices_follow_the_born_rule(make, name):
    experiment = qmt.ShadowExperiment(cases.lopsided(), [1, 2], measurement=CLASSES[name])
    shadow = experiment.run(make(), settings=1500, shots=3, seed=1, calibration=False)
    assert_born(shadow, Statevector(cases.lopsided()), [CLASSES[name]] * 2)


def test_calibration_finds_each_physical_qubits_effects_in_every_basis():
    experiment = qmt.ShadowExperiment(cases.lopsided(), [3, 1])
    shadow = experiment.run(noisy_aer(), settings=9, shots=1, seed=1, calibration_shots=20000)
    calibration = shadow.calibration
    assert calibration.physical_qubits == (3, 1)
    # Each basis is turned onto Z about an axis in the equator, and the tilt comes after that.
    turns = [RYGate(-np.pi / 2).to_matrix(), np.array([[1, -1j], [-1j, 1]]) / 2**0.5, np.eye(2)]
    for qubit, effects, counts in zip((3, 1), calibration.effects, calibration.counts, strict=True):
        truth = [cases.with_flips(cases.effects_of(TILT @ u), [FLIPS[qubit]]) for u in turns]
        np.testing.assert_allclose(effects, truth, atol=0.012)
        assert (counts.sum(axis=-1) == 20000).all()


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(
    ("settings", "shots", "calibration_shots"),
    [(1500, 1, 1000), (120, 100, 2000), (3000, 2, 100)],
    ids=["single shots", "many shots per setting", "short calibration"],
)
def test_calibrated_shadows_are_unbiased_and_their_intervals_cover(
    settings, shots, calibration_shots
):
    pair, backend, runs = cases.lopsided(), noisy_aer(), 100
    labels = ["IZ", "IX", "YI", "XI", "ZZ", "XY", "YX", "ZX"]
    truth = [Statevector(pair).expectation_value(Pauli(label)).real for label in labels]
    experiment = qmt.ShadowExperiment(pair)
    options = {"settings": settings, "shots": shots, "calibration_shots": calibration_shots}
    found = [experiment.run(backend, **options, seed=s).estimate(labels) for s in range(runs)]
    errors = np.array([[one.value for one in row] for row in found]) - truth
    stderrs = np.array([[one.stderr for one in row] for row in found])
    assert 0.92 <= np.mean(np.abs(errors) < 1.96 * stderrs) <= 0.98
    assert (np.abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / runs**0.5).all()


def test_plain_shadows_are_biased_where_calibrated_ones_are_not():
    experiment, state = qmt.ShadowExperiment(cases.lopsided()), Statevector(cases.lopsided())
    options = {"settings": 20000, "shots": 2, "seed": 1}
    plain = experiment.run(noisy_aer(), **options, calibration=False)
    robust = experiment.run(noisy_aer(), **options)
    assert plain.calibration is None
    assert (plain.outcomes == robust.outcomes).all()
    biased = plain.estimate("IZ")
    assert abs(biased.value - state.expectation_value(Pauli("IZ"))) > 8 * biased.stderr
    assert_estimates(robust, state)


@pytest.mark.parametrize("transpiled", [False, True])
def test_a_routed_state_is_calibrated_where_it_ends(transpiled):
    backend = noisy_aer(coupling_map=LINE)
    if transpiled:
        circuit = transpile(
            triangle(Parameter("angle")),
            coupling_map=LINE,
            basis_gates=["u", "cx"],
            initial_layout=[4, 0, 2],
            seed_transpiler=1,
        )
        experiment = qmt.ShadowExperiment(circuit, parameter_values={"angle": 0.9})
    else:
        experiment = qmt.ShadowExperiment(triangle(), [4, 0, 2])
    shadow = experiment.run(backend, settings=20000, shots=2, seed=1)
    assert shadow.calibration.physical_qubits != (4, 0, 2)
    if transpiled:
        assert list(shadow.calibration.physical_qubits) == circuit.layout.final_index_layout()
    assert_estimates(shadow, Statevector(triangle()))


def test_a_simulated_ibm_device_with_a_dilation_on_a_free_neighbour():
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    measurement = [Random.dilation(), Random.pauli()]
    experiment = qmt.ShadowExperiment(cases.lopsided(), [3, 2], measurement=measurement)
    shadow = experiment.run(FakeManilaV2(), settings=5000, shots=2, seed=1)
    assert shadow.calibration.ancillas == (4, None)
    again = experiment.run(FakeManilaV2(), settings=1, shots=1, calibration=shadow.calibration)
    assert again.calibration is shadow.calibration
    assert_estimates(shadow, Statevector(cases.lopsided()), slack=0.02)


def test_qibo_readout_errors_are_calibrated_and_its_channels_stay_in_the_state():
    circuit = Circuit(2)
    circuit.add([gates.RY(0, 0), gates.RX(1, 0), gates.CNOT(1, 0), gates.S(1), gates.RY(1, 0)])
    circuit.add(gates.PauliNoiseChannel(1, [("X", 0.3)]))
    circuit.add(gates.M(1, 0, p0=[0.15, 0.05], p1=[0.05, 0.12]))
    experiment = qmt.ShadowExperiment(circuit, parameter_values=[0.7, 0.4, 1.1])
    shadow = experiment.run(numpy_backend(), settings=20000, shots=2, seed=1)
    pure = DensityMatrix(cases.lopsided())
    assert_estimates(shadow, 0.7 * pure + 0.3 * pure.evolve(Pauli("XI")))
    misread = [np.diag(effects[2, 1]).real for effects in shadow.calibration.effects]
    np.testing.assert_allclose(misread, [[0.05, 0.88], [0.15, 0.95]], atol=0.03)
    assert circuit.get_parameters() == [(0,), (0,), (0,)]


def test_qibo_simulates_the_state_once_and_leaves_global_randomness_alone(monkeypatch):
    circuit, backend, calls = QuantumCircuit(15), numpy_backend(), []
    execute = type(backend).execute_circuit

    def counted(*args, **kwargs):
        calls.append(args)
        return execute(*args, **kwargs)

    monkeypatch.setattr(type(backend), "execute_circuit", counted)
    circuit.compose(triangle(), [14, 3, 8], inplace=True)
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    shadow = qmt.ShadowExperiment(circuit).run(backend, settings=4000, shots=2, seed=1)
    assert len(calls) == 1
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002
    part = qmt.Shadow.from_pauli(shadow.bases[:, [14, 3, 8]], shadow.outcomes[..., [14, 3, 8]])
    assert_born(part, Statevector(triangle()), [Random.pauli()] * 3)


def test_qibos_clifford_simulator():
    circuit = Circuit(2)
    circuit.add([gates.H(0), gates.S(0), gates.CY(0, 1), gates.H(1)])
    truth = QuantumCircuit(2)
    truth.h(0), truth.s(0), truth.cy(0, 1), truth.h(1)
    backend = qibo.construct_backend("clifford", platform="numpy")
    shadow = qmt.ShadowExperiment(circuit).run(
        backend, settings=300, shots=1, seed=1, calibration_shots=8
    )
    assert_born(shadow, Statevector(truth), [Random.pauli()] * 2)


def test_the_qibolab_emulator():
    circuit = QuantumCircuit(1)
    circuit.u(1.0, 0.7, 0.2, 0)
    shadow = qmt.ShadowExperiment(circuit).run(emulator(1), settings=5000, shots=2, seed=1)
    assert shadow.calibration.backend.startswith("qibolab(")
    assert_estimates(shadow, Statevector(circuit), slack=0.02)


def test_qibolab_routes_the_state_and_finds_ancillas():
    backend = qibo.construct_backend("qibolab", platform="dummy")
    options = {"settings": 3, "shots": 2, "seed": 1, "calibration_shots": 4}
    routed = qmt.ShadowExperiment(cases.lopsided(), [0, 4]).run(backend, **options)
    # The platform is a star around qubit 2.
    assert 2 in routed.calibration.physical_qubits
    dilated = qmt.ShadowExperiment(QuantumCircuit(1), [3], measurement=Random.dilation())
    assert dilated.run(backend, **options).calibration.ancillas == (2,)


@pytest.mark.parametrize("method", ["stabilizer", "matrix_product_state", "automatic"])
def test_forty_qubits(method):
    circuit = QuantumCircuit(40)
    circuit.h(0)
    circuit.cx(range(39), range(1, 40))
    circuit.x(39)
    noise = cases.readout_noise({39: (0.1, 0.15)})
    backend = AerSimulator(method=method, noise_model=noise, max_parallel_threads=1)
    shadow = qmt.ShadowExperiment(circuit).run(
        backend, settings=100, shots=4, seed=1, calibration_shots=60
    )
    same = shadow.outcomes[..., 0] == shadow.outcomes[..., 38]
    assert same[(shadow.bases[:, [0, 38]] == 2).all(axis=1)].all()
    found = shadow.estimate("Z" + "I" * 38 + "Z")
    assert abs(found.value + 1) < 4 * found.stderr < 2


def test_final_measurements_are_dropped_and_those_in_mid_circuit_kept():
    circuit = QuantumCircuit(2, 1)
    circuit.ry(1.0, 0)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.cregs[0], 1)):
        circuit.sx(1)
    circuit.measure_all()
    branches = (DensityMatrix.from_label(label) for label in ("00", "l1"))
    state = np.cos(0.5) ** 2 * next(branches) + np.sin(0.5) ** 2 * next(branches)
    for backend in (AerSimulator(), SamplerV2()):
        experiment = qmt.ShadowExperiment(circuit)
        shadow = experiment.run(backend, settings=2000, shots=1, seed=1, calibration=False)
        assert_born(shadow, state, [Random.pauli()] * 2)


def test_a_swap_that_the_transpiler_elided_is_followed():
    circuit = triangle()
    circuit.swap(0, 2)
    circuit.swap(0, 1)
    circuit.measure_all()
    elided = transpile(circuit, basis_gates=["u", "cx"], optimization_level=2)
    assert elided.layout.final_index_layout() != [0, 1, 2]
    shadow = qmt.ShadowExperiment(elided).run(numpy_backend(), settings=5000, shots=2, seed=1)
    state = Statevector(circuit.remove_final_measurements(inplace=False))
    assert_born(shadow, state, [Random.pauli()] * 3)


def test_a_wide_qibo_circuit_with_new_parameters_runs_on_aer():
    circuit = Circuit(50)
    circuit.add([gates.RY(49, 0), gates.H(7), gates.CRX(49, 3, 0)])
    circuit.add([gates.RY(7, 0).controlled_by(49, 3), gates.RZX(7, 3, 0)])
    truth = QuantumCircuit(3)
    truth.ry(1.9, 0), truth.h(2), truth.crx(2.1, 0, 1)
    truth.append(RYGate(1.2).control(2, annotated=False), [0, 1, 2])
    truth.rzx(0.8, 2, 1)
    values = [1.9, 2.1, 1.2, 0.8]
    experiment = qmt.ShadowExperiment(circuit, measured=[49, 3, 7], parameter_values=values)
    shadow = experiment.run(AerSimulator(), settings=5000, shots=2, seed=1, calibration=False)
    assert_born(shadow, Statevector(truth), [Random.pauli()] * 3)


def test_transpiling_with_unfenced_measurements_warns():
    circuit = QuantumCircuit(1, 1)
    circuit.h(0), circuit.t(0), circuit.measure(0, 0)
    with pytest.warns(qmt.QMTWarning, match="drops phase gates"):
        qmt.ShadowExperiment(transpile(circuit, GenericBackendV2(2)))


def test_merged_settings_keep_their_order_and_get_shots_of_their_own():
    circuit = QuantumCircuit(1)
    circuit.h(0)
    experiment = qmt.ShadowExperiment(circuit)
    first, again = (experiment.run(AerSimulator(), settings=9000, shots=2, seed=5) for _ in "ab")
    assert (first.outcomes == again.outcomes).all()
    assert (first.calibration.counts[0] == again.calibration.counts[0]).all()
    bases = first.bases[:, 0]
    assert abs(np.mean(bases[1:] == bases[:-1]) - 1 / 3) < 0.03
    assert not first.outcomes[bases == 0].any()
    coins = first.outcomes[bases == 2].ravel()
    assert abs(np.mean(coins[1:] == coins[:-1]) - 1 / 2) < 0.03


@pytest.mark.parametrize("width", [7, 500])
def test_calibration_circuits_do_not_grow_and_neighbours_are_balanced(width):
    probes, bases = balanced_probes([3] * width, np.random.default_rng(0))
    assert probes.shape == bases.shape == (72, width)
    cells = 3 * probes + bases
    assert all((np.bincount(column) == 4).all() for column in cells.T)
    for qubit, neighbour in itertools.permutations(range(7), 2):
        for cell in range(18):
            seen = np.bincount(probes[cells[:, qubit] == cell, neighbour], minlength=6)
            assert (seen[::2] == seen[1::2]).all()


def test_a_calibration_is_stored_and_reused_only_where_it_holds():
    circuit, options = cases.lopsided(), {"settings": 20000, "shots": 1, "seed": 1}
    taken = qmt.ShadowExperiment(circuit, [0, 1]).run(noisy_aer(), **options).calibration
    names = ("physical_qubits", "ideal", "counts", "backend", "ancillas", "fingerprints")
    stored = qmt.ShadowCalibration(**{name: getattr(taken, name) for name in names})
    assert "Shadow calibration: 2 qubits" in str(stored)
    with pytest.raises(ValueError, match="read-only"):
        stored.counts[0][0] = 0
    swapped = qmt.ShadowExperiment(circuit, [1, 0]).run(noisy_aer(), **options, calibration=stored)
    assert (swapped.calibration.counts[0] == taken.counts[1]).all()
    assert_estimates(swapped, Statevector(circuit))
    for experiment, backend, reason in [
        (qmt.ShadowExperiment(circuit, [0, 2]), noisy_aer(), "physical qubit 2"),
        (qmt.ShadowExperiment(circuit, measurement=CLASSES["mub"]), noisy_aer(), "other bases"),
        (qmt.ShadowExperiment(circuit), AerSimulator(), "other simulated noise"),
        (qmt.ShadowExperiment(circuit), numpy_backend(), "taken on aer_simulator"),
    ]:
        with pytest.raises(qmt.InputError, match=reason):
            experiment.run(backend, **options, calibration=stored)
    with pytest.raises(qmt.InputError, match="a shot for every probe"):
        qmt.ShadowCalibration([0], taken.ideal[:1], [np.zeros((6, 3, 2))], backend="lab")


@pytest.mark.parametrize("outcomes", [[70, 30], [50, 0], [40, 30, 20, 10]])
def test_calibration_errors_are_the_multinomial_ones(outcomes):
    from qmt_plugin.shadows._calibration import CalibratedQubit

    rng, shots, hedged = (
        np.random.default_rng(0),
        sum(outcomes),
        np.add(outcomes, 3 / len(outcomes)),
    )
    duals, drawn = (
        rng.normal(size=(6, 4)),
        rng.multinomial(shots, hedged / hedged.sum(), (6, 20000)),
    )
    scatter = np.tensordot(drawn / shots, duals, (0, 0)).reshape(20000, -1)
    modes = CalibratedQubit(None, np.tile(outcomes, (6, 1, 1))).modes(duals[None])
    errors = modes.reshape(-1, scatter.shape[1])
    truth = np.cov(scatter.T)
    np.testing.assert_allclose(errors.T @ errors.conj(), truth, atol=0.05 * abs(truth).max())


def qibo_circuit(*queue):
    circuit = Circuit(2)
    circuit.add(queue)
    return circuit


@pytest.mark.parametrize(
    ("circuit", "options", "message"),
    [
        ("h 0", {}, "give a Qiskit or Qibo circuit"),
        (triangle(), {"physical_qubits": [0, 1]}, "give one for each"),
        (triangle(), {"physical_qubits": [0, 1, 9]}, "no qubit 9"),
        (QuantumCircuit(6), {}, "the backend has 5"),
        (triangle(), {"measured": [3]}, "from 0 to 2"),
        (triangle(), {"measured": [1, 1]}, "different qubits"),
        (triangle(Parameter("a")), {}, r"parameters are \['a'\]"),
        (triangle(Parameter("a")), {"parameter_values": {"b": 1}}, r"parameters are \['a'\]"),
        (triangle(Parameter("a")), {"parameter_values": [np.nan]}, "NaN"),
        (triangle(), {"measurement": [Random.pauli()]}, "one that fits them all"),
        (triangle(), {"measurement": Random([qmt.povms.pauli(1)])}, "no circuit here"),
        (triangle(), {"ancillas": [4]}, "0 qubits are measured by a dilation"),
        (cases.lopsided(), {"measurement": Random.dilation()}, "no free neighbour"),
        (cases.lopsided(), {"measurement": Random.dilation(), "ancillas": [1, 2]}, "once it is"),
        (cases.lopsided(), {"measurement": Random.dilation(), "ancillas": [4, 2]}, "coupled"),
        (qibo_circuit(gates.M(0, basis=gates.X)), {}, "basis="),
        (qibo_circuit(gates.ReadoutErrorChannel(0, np.eye(2))), {}, "p0="),
        (qibo_circuit(gates.M(0, p0=0.1)), {}, "Qibo noise"),
    ],
)
def test_bad_input_is_refused_before_any_job(circuit, options, message):
    class Idle(GenericBackendV2):
        def run(self, *args, **kwargs):
            pytest.fail("A job was submitted.")

    with pytest.raises(qmt.InputError, match=message):
        qmt.ShadowExperiment(circuit, **options).run(
            Idle(5, coupling_map=LINE), settings=5, shots=1
        )
