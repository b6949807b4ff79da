"""Bell-type bases in ``qmt.Estimator``, against exact states on devices with faulty gates."""

import itertools
import warnings

import numpy as np
import pytest
import qibo
from fake_service import ibm_backend
from faulty_device import Faults, FaultyDevice, really_prepared
from hypothesis import given, settings
from hypothesis import strategies as st
from lab_drivers import lab
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, Statevector, random_hermitian
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    ReadoutError,
    amplitude_damping_error,
    coherent_unitary_error,
    depolarizing_error,
)
from scipy.linalg import expm
from scipy.stats import chi2

import qmt_plugin as qmt
from qmt_plugin.probes import _bell_bases as bell

pytestmark = pytest.mark.filterwarnings("error::qmt_plugin.QMTWarning")

# Their terms clash qubit by qubit, and commute on pairs. Some are odd in Y.
SUM = SparsePauliOp.from_list(
    [
        *zip(["IIXY", "IIYX", "IIZZ", "XZII", "ZXII"], [1.0, 0.8, -0.3, 0.9, -0.7], strict=True),
        *zip(["YYII", "XZXY", "ZXYX", "YYZZ", "IZXI"], [0.6, -0.5, -0.6, 0.4, 0.2], strict=True),
    ]
)
PAIR = SparsePauliOp.from_list([("IXY", 1.0), ("IYX", -0.8), ("IZZ", 0.9), ("XII", 0.1)])


def state(width=4):
    """It entangles the first two qubits, and any other two."""
    circuit = QuantumCircuit(width)
    circuit.u(0.8, 0.9, 0, 0)
    circuit.cx(0, 1)
    circuit.h(range(2, width))
    if width == 4:
        circuit.cz(2, 3)
    for qubit in range(width):
        circuit.u(0.3 * qubit + 0.4, 0.3, -0.3 * qubit, qubit)
    return transpile(circuit, basis_gates=["rz", "sx", "x", "cx"])


def truth(observable=SUM):
    return Statevector(state(observable.num_qubits)).expectation_value(observable).real


def noisy(depolarising=0.01, angle=0.05, more=None, **options):
    """Each pair's CZ has an error of its own, in either direction."""
    noise = NoiseModel()
    for qubit in range(4):
        up, down = 0.004 + qubit / 500, 0.03 - qubit / 200
        noise.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    for seed, pair in enumerate(itertools.permutations(range(4), 2)):
        turn = expm(1j * angle * random_hermitian(4, seed=seed).data)
        error = coherent_unitary_error(turn).compose(depolarizing_error(depolarising, 2))
        noise.add_quantum_error(error.compose(more) if more else error, "cz", pair)
    return AerSimulator(noise_model=noise, **options)


def entangled(backend, seed=1, preparation="ideal", **options):
    return qmt.Estimator(backend, entangled=True, preparation=preparation, seed=seed, **options)


def assert_near(estimate, value, most):
    assert abs(estimate.value - value) < 3.7 * estimate.stderr <= 3.7 * most


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 5), min_size=5, max_size=5), st.permutations(range(5)))
def test_a_setting_measures_just_the_strings_that_its_gates_make_diagonal(frames, order):
    setting, circuit = np.array(frames) // 2, QuantumCircuit(5)
    pairs = [order[:2], order[2:4]]
    for qubit, partner in [*pairs, *(pair[::-1] for pair in pairs)]:
        setting[qubit] = 3 + 6 * partner + frames[qubit]
    for qubit, (onto_z, onto_x, _) in enumerate(bell.FRAME_AXES[frames]):
        z, x = (Pauli("XYZ"[axis]).to_matrix() for axis in (onto_z, onto_x))
        up = np.linalg.eigh(z)[1][:, 1]
        circuit.unitary(np.array([up, x @ up]).conj(), qubit)
    for pair in pairs:
        circuit.cz(*pair)
        circuit.h(pair)
    letters = np.array(list(itertools.product(range(4), repeat=5)), dtype=np.uint8)
    measured = letters[bell.measured_strings(setting[None], letters)[0]]
    assert len(measured) == 2**5
    gates = Operator(circuit).data
    for string, bits, sign in zip(measured, *bell.parities(setting, measured), strict=True):
        asked, read = (Pauli("".join("IXYZ"[k] for k in own[::-1])) for own in (string, 3 * bits))
        turned = gates @ asked.to_matrix() @ gates.conj().T
        np.testing.assert_allclose(turned, sign * read.to_matrix(), atol=1e-12)


def test_faulty_gates_leave_no_bias_and_pairs_save_shots():
    found = entangled(noisy()).estimate(state(), SUM, budget=3_000_000)
    assert_near(found, truth(), 0.002)
    single = qmt.Estimator(noisy(), preparation="ideal", seed=1)
    assert found.stderr < 0.8 * single.estimate(state(), SUM, budget=3_000_000).stderr


def test_aer_itself_agrees_under_noise_that_is_no_mixture_of_gates():
    decay = amplitude_damping_error(0.05).tensor(amplitude_damping_error(0.01))
    backend = noisy(more=decay, method="density_matrix")
    assert_near(entangled(backend).estimate(state(3), PAIR, budget=400_000), truth(PAIR), 0.005)


def errors_in_bars(runs, **size):
    backend = noisy()
    found = [entangled(backend, seed).estimate(state(), SUM, **size) for seed in range(runs)]
    return np.array([(one.value - truth()) / one.stderr for one in found])


@pytest.mark.slow
def test_error_bars_match_the_errors():
    scores = errors_in_bars(runs := 30, budget=20_000)
    assert abs(scores.mean()) < 3 / runs**0.5
    assert chi2.ppf(0.005, runs) < np.sum(scores**2) < chi2.ppf(0.995, runs)


@pytest.mark.exhaustive
@pytest.mark.parametrize("size", [{"budget": 20_000}, {"precision": 0.02}])
def test_intervals_cover(size):
    scores = errors_in_bars(runs := 150, **size)
    assert 0.91 <= np.mean(np.abs(scores) < 1.96) <= 0.99
    assert abs(scores.mean()) < 3 / runs**0.5
    assert 0.85 < scores.std() < 1.15


@pytest.mark.slow
def test_the_error_bar_holds_the_calibration_of_the_gates():
    """A Bell state's stabilisers are certain, so only the gates' errors leave any noise."""
    noise, pair = NoiseModel(), QuantumCircuit(2)
    noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cz")
    pair.h(0)
    pair.cx(0, 1)
    backend, terms = AerSimulator(noise_model=noise), {"XX": 1, "YY": -1, "ZZ": 1}
    found = [entangled(backend, k, rounds=1).estimate(pair, terms, budget=8000) for k in range(25)]
    scatter = np.sqrt(np.mean([(one.value - 3) ** 2 for one in found]))
    assert 0.7 * scatter < np.median([one.stderr for one in found]) < 1.5 * scatter
    assert np.median([one.calibration_stderr / one.stderr for one in found]) > 0.5


@pytest.mark.parametrize("depolarising", [0.4, 1.0])
def test_useless_gates_cost_little_and_bias_nothing(depolarising):
    backend = noisy(depolarising, 0)
    found = entangled(backend).estimate(state(), SUM, budget=200_000)
    single = qmt.Estimator(backend, preparation="ideal", seed=1)
    assert_near(found, truth(), 1.05 * single.estimate(state(), SUM, budget=200_000).stderr)


def test_dead_gates_in_a_single_round_are_named():
    with pytest.warns(qmt.QMTWarning, match="two-qubit gates leave too little signal"):
        entangled(noisy(1.0, 0), rounds=1).estimate(
            state(), ["IIXY", "IIYX", "IIZZ"], budget=20_000
        )


def test_a_chain_that_gains_nothing_loses_little():
    terms = [(2 * letter, [q, q + 1], 1) for q in range(7) for letter in "XYZ"]
    chain, circuit = SparsePauliOp.from_sparse_list(terms, 8), QuantumCircuit(8)
    energies, kets = np.linalg.eigh(chain.to_matrix())
    circuit.initialize(kets[:, 0])
    single = qmt.Estimator(AerSimulator(), seed=1).estimate(circuit, chain, budget=100_000)
    found = entangled(AerSimulator()).estimate(circuit, chain, budget=100_000)
    assert_near(found, energies[0], 1.04 * single.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("preparation", ["measured", "corrected"])
def test_heat_tilts_and_correlated_flips(preparation):
    faults = [
        Faults(thermal=p, over_rotation=0.01, flips=(0.01, 0.02 + p), tilt=0.06)
        for p in (0.04, 0.01, 0.02)
    ]
    device = FaultyDevice(faults, together=[(0, 1, 0.02), (1, 2, 0.01)])
    found = entangled(device, preparation=preparation).estimate(state(3), PAIR, budget=200_000)
    cold = [Faults(over_rotation=0.01)] * 3
    meant = really_prepared(state(3), faults if preparation == "measured" else cold)
    assert_near(found, meant.expectation_value(PAIR).real, 0.012)
    gates = [
        circuit.count_ops().get("cx", 0) for circuits, _ in device.jobs for circuit in circuits
    ]
    assert gates.count(2) > 16


def test_circuits_on_other_qubits_share_one_calibration():
    # Reversed, each pair's qubits change places between the two circuits.
    mirrored = transpile(
        state(),
        basis_gates=["rz", "sx", "x", "cx"],
        initial_layout=[3, 2, 1, 0],
        coupling_map=CouplingMap.from_full(4),
    )
    pubs = [(state(), SUM), (mirrored, SUM.apply_layout(mirrored.layout)), (state(3), PAIR)]
    results = entangled(noisy(0.01, 0.1)).run(pubs, precision=0.005).result()
    for result, value in zip(results, [truth(), truth(), truth(PAIR)], strict=True):
        assert abs(result.data.evs - value) < 3.7 * result.data.stds < 3.7 * 0.0051


def test_a_difference_knows_what_its_values_share():
    whole, half = entangled(noisy()).estimate(state(), [SUM, SUM / 2], budget=30_000)
    assert (whole - 2 * half).stderr < 0.05 * whole.stderr


@pytest.mark.slow
def test_on_ibms_service_only_couplings_are_used_and_all_qubits_wait(tmp_path):
    backend, api = ibm_backend("kingston")
    compiled = transpile(state(3), backend, initial_layout=[3, 16, 23], seed_transpiler=1)
    estimator, size = entangled(backend), {"budget": 8000, "checkpoint": tmp_path / "run"}
    while estimator.submit(compiled, PAIR, **size):
        pass
    jobs = len(api.jobs)
    assert_near(estimator.estimate(compiled, PAIR, **size), truth(PAIR), 0.05)
    assert len(api.jobs) == jobs
    counts = [circuit.count_ops() for job in api.jobs for circuit in job.sent]
    assert all("delay" in own for own in counts)
    assert {own.get("cz", 0) for own in counts} == {0, 1, 2}


def qibo_state():
    circuit = qibo.Circuit(3)
    circuit.add([qibo.gates.U3(0, 1.0, 0.5, 0), qibo.gates.CNOT(0, 1), qibo.gates.RX(1, 0.3)])
    reference = QuantumCircuit(3)
    reference.u(1.0, 0.5, 0, 0)
    reference.cx(0, 1)
    reference.rx(0.3, 1)
    return circuit, Statevector(reference).expectation_value(PAIR).real


def test_on_qibo_with_its_own_readout_errors():
    circuit, value = qibo_state()
    circuit.add(qibo.gates.M(0, 1, 2, p0=[0.01, 0.03, 0.02], p1=[0.08, 0.02, 0.05]))
    estimator = entangled(qibo.construct_backend("numpy"), preparation="auto")
    assert_near(estimator.estimate(circuit, PAIR, budget=500_000), value, 0.0045)


def test_on_a_qibolab_chip():
    chip, (circuit, value) = qmt.qibo.simulated_chip(3, flips=(0.01, 0.05)), qibo_state()
    assert_near(entangled(chip).estimate(circuit, PAIR, budget=30_000), value, 0.02)


def test_on_one_of_qibolabs_own_drivers(monkeypatch):
    (backend, chip), (circuit, value) = lab("Keysight", monkeypatch), qibo_state()
    # Without a pair, all qubits wait for as long as a CZ and a pulse take.
    chip.waits = [108]
    assert_near(entangled(backend, rounds=1).estimate(circuit, PAIR, budget=6000), value, 0.08)


def test_a_line_has_only_its_own_pairs():
    line = AerSimulator(coupling_map=CouplingMap.from_line(4))
    far = {"XIIY": 1.0, "YIIX": -0.8, "ZIIZ": 0.9}
    found = [entangled(own).estimate(state(), far, budget=50_000) for own in (line, AerSimulator())]
    for estimate in found:
        assert_near(estimate, truth(SparsePauliOp.from_list(far.items())), 0.02)
    assert found[1].stderr < 0.9 * found[0].stderr


@pytest.mark.parametrize("budget", [40, 400, 1500])
def test_a_small_budget_is_kept(budget):
    warnings.simplefilter("ignore", qmt.QMTWarning)
    device = FaultyDevice([Faults()] * 3)
    entangled(device).estimate(state(3), PAIR, budget=budget)
    assert 0 < sum(len(circuits) * shots for circuits, shots in device.jobs) <= budget


def test_it_needs_the_twirl():
    model = qmt.ReadoutModel.from_assignment({0: np.eye(2)})
    for options, cause in (({"twirl": False}, "twirl=False"), ({"model": model}, "the model")):
        with pytest.raises(qmt.InputError, match=f"Leave out {cause}"):
            entangled(AerSimulator(), **options)
