import copy

import numpy as np
import pytest
from backends import cases
from backends.cases import LOPSIDED, assert_follows, lopsided
from qiskit import QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Clbit
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, random_hermitian
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error, pauli_error
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeSherbrooke

from qmt_plugin.base._errors import BackendError, InputError, QMTWarning
from qmt_plugin.experiments._measurement_tomography import MeasurementTomography
from qmt_plugin.probes._families import pauli, tetrahedron
from qmt_plugin.probes._probe_set import ProbeSet

# Each has a seed of its own, as a user who wants repeatable results would give it.
SEEDED = {
    "aer": lambda: AerSimulator(seed_simulator=5),
    "basic": lambda: BasicSimulator(seed_simulator=5),
    "generic": lambda: GenericBackendV2(3, noise_info=False, seed=5),
    "aer sampler": lambda: AerSampler(seed=5),
    "backend sampler": lambda: BackendSamplerV2(
        backend=AerSimulator(), options={"seed_simulator": 5}
    ),
    "statevector sampler": lambda: StatevectorSampler(seed=5),
    "runtime sampler": lambda: RuntimeSampler(
        AerSimulator(), options={"simulator": {"seed_simulator": 5}}
    ),
}
every_backend = pytest.mark.parametrize("make", SEEDED.values(), ids=SEEDED)
pytestmark = pytest.mark.filterwarnings("ignore:.*has no QubitProperties")


class SmallDevice(GenericBackendV2):
    """A noiseless line of three qubits that enforces its job limits, and can spoil its results."""

    max_circuits = 5
    max_shots = 300

    def __init__(self, spoil=None):
        super().__init__(3, coupling_map=[[0, 1], [1, 2]], noise_info=False, seed=1)
        self.spoil, self.jobs = spoil, 0

    def run(self, circuits, **options):
        assert len(circuits) <= self.max_circuits
        assert options["shots"] <= self.max_shots
        for step in (step for circuit in circuits for step in circuit.data):
            qubits = tuple(circuits[0].find_bit(qubit).index for qubit in step.qubits)
            assert step.name == "barrier" or self.target.instruction_supported(step.name, qubits)
        self.jobs += 1
        if self.spoil:
            circuits, options = self.spoil(circuits, options)
        return super().run(circuits, **options)


def own_seeds(backend):
    options = getattr(backend, "options", None)
    holders = (options, getattr(options, "simulator", None))
    return [getattr(backend, "seed", None), *(getattr(h, "seed_simulator", None) for h in holders)]


def physical_readout(circuit):
    return {
        circuit.find_bit(step.clbits[0]).index: circuit.find_bit(step.qubits[0]).index
        for step in circuit.data
        if step.name == "measure"
    }


@every_backend
def test_bit_order_over_several_registers(make):
    circuit, effects = cases.scattered()
    experiment = MeasurementTomography([2, 0], circuit, probes=tetrahedron(2))
    assert_follows(experiment.run(make(), shots=400, seed=1), effects)


@every_backend
def test_the_seed_fixes_the_counts_and_the_backend_is_left_as_found(make):
    backend, experiment = make(), MeasurementTomography([0])
    before = own_seeds(backend)
    first, again, other = (experiment.run(backend, shots=500, seed=s).data for s in (1, 1, 2))
    assert np.array_equal(first.counts, again.counts)
    assert not np.array_equal(first.counts, other.counts)
    assert own_seeds(backend) == before


@every_backend
@pytest.mark.parametrize("entangled", [False, True])
def test_equal_probes_get_their_own_random_numbers(make, entangled):
    repeated = [1, 0, 0, 1] / np.sqrt(2) if entangled else np.full(4, 0.5)
    probes = ProbeSet([*[repeated] * 8, *tetrahedron(2).kets])
    result = MeasurementTomography([0, 1], lopsided(), probes=probes).run(make(), shots=200, seed=1)
    assert_follows(result, LOPSIDED)
    assert len(np.unique(result.data.counts[:8], axis=0)) == 8


@pytest.mark.parametrize("as_sampler", [False, True])
def test_jobs_get_their_own_random_numbers(as_sampler):
    device = SmallDevice()
    device.set_options(seed_simulator=5)
    backend = BackendSamplerV2(backend=device, options={"seed_simulator": 5})
    probes = ProbeSet([*[np.full(4, 0.5)] * 10, *tetrahedron(2).kets])
    experiment = MeasurementTomography([0, 1], probes=probes)
    counts = experiment.run(backend if as_sampler else device, shots=300, seed=1).data.counts
    assert len(np.unique(counts[:10], axis=0)) == 10


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda aer: aer, AerSampler.from_backend], ids=["aer", "sampler"])
def test_neighbouring_probes_are_independent_when_aer_goes_shot_by_shot(wrap):
    circuit = QuantumCircuit(1, 1)
    circuit.measure(0, 0)
    circuit.x(0)
    circuit.measure(0, 0)
    probes = ProbeSet([*[[0.5**0.5] * 2] * 40, *tetrahedron(1).kets])
    experiment = MeasurementTomography([0], circuit, probes=probes)
    ones = experiment.run(wrap(AerSimulator()), shots=12000, seed=1).data.counts[:40, 1]
    # Neighbours differ with variance shots / 2. Shared random numbers cut that to a sixth.
    assert np.mean(np.diff(ones) ** 2) > 0.45 * 12000 / 2


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_older_runtime_sampler_is_reseeded_too():
    older = pytest.importorskip("qiskit_ibm_runtime.server_side.sampler")
    sampler = older.SamplerV2(AerSimulator(), options={"simulator": {"seed_simulator": 5}})
    test_the_seed_fixes_the_counts_and_the_backend_is_left_as_found(lambda: sampler)


def test_an_unknown_sampler_runs_unless_its_seed_cannot_be_changed():
    class Wrapper(BaseSamplerV2):
        seed = None

        def run(self, pubs, *, shots=None):
            return AerSampler(seed=3).run(pubs, shots=shots)

    experiment, sampler = MeasurementTomography([0, 1], lopsided()), Wrapper()
    assert_follows(experiment.run(sampler, shots=200), LOPSIDED)
    sampler.seed = 3
    with pytest.raises(InputError, match="fixed seed 3"):
        experiment.run(sampler, shots=200)


FLIPS = {0: (0.3, 0.3), 1: (0.3, 0.3), 3: (0.02, 0.15), 100: (0.08, 0.01)}


@pytest.mark.parametrize("wrap", [lambda aer: aer, AerSampler.from_backend], ids=["aer", "sampler"])
@pytest.mark.parametrize("case", [lambda: (lopsided(), LOPSIDED), cases.feed_forward])
def test_plain_aer_applies_the_noise_of_the_physical_qubits(wrap, case):
    circuit, effects = case()
    # Feed-forward acts on the misread bit, so there only the last readout is noisy.
    flips = FLIPS | {100: (0, 0)} if case is cases.feed_forward else FLIPS
    backend = wrap(AerSimulator(noise_model=cases.readout_noise(flips)))
    result = MeasurementTomography([100, 3], circuit).run(backend, shots=600, seed=1)
    assert_follows(result, cases.with_flips(effects, [flips[100], flips[3]]))


def test_gate_noise_is_kept_on_a_diagonal_gate_before_the_readout():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(pauli_error([("IX", 0.2), ("II", 0.8)]), "cz")
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    result = MeasurementTomography([0, 1], circuit).run(
        AerSimulator(noise_model=model), shots=500, seed=1
    )
    assert_follows(result, cases.with_flips(cases.effects_of(np.eye(4)), [(0.2, 0.2), (0, 0)]))


def test_noise_inside_the_circuit_runs_on_aer_and_nowhere_else():
    circuit = lopsided()
    circuit.append(amplitude_damping_error(0.3), [1])
    experiment = MeasurementTomography([0, 1], circuit)
    result = experiment.run(AerSimulator(), shots=500, seed=1)
    assert_follows(result, cases.with_flips(LOPSIDED, [(0, 0), (0, 0.3)]))
    for backend in (SmallDevice(), StatevectorSampler()):
        with pytest.raises(InputError):
            experiment.run(backend, shots=10)


def test_a_joint_readout_error_that_aer_ignores_is_reported():
    model = NoiseModel()
    model.add_readout_error(ReadoutError(np.full((4, 4), 0.25)), [0, 1])
    with pytest.warns(QMTWarning, match=r"joint readout errors on \[\(0, 1\)\]"):
        MeasurementTomography([0, 1]).run(AerSimulator(noise_model=model), shots=10)


@pytest.mark.slow
@pytest.mark.parametrize(("device", "qubits"), [(FakeManilaV2, [2, 0]), (FakeSherbrooke, [120, 9])])
def test_a_simulated_ibm_device_shows_the_lopsided_readout_of_the_qubits_asked_for(device, qubits):
    backend = device()
    reported = [backend.properties().qubit_property(qubit) for qubit in qubits]
    flips = [(entry["prob_meas1_prep0"][0], entry["prob_meas0_prep1"][0]) for entry in reported]
    result = MeasurementTomography(qubits).run(backend, shots=16000, seed=1)
    expected = cases.with_flips(cases.effects_of(np.eye(4)), flips)
    assert max(abs(a - b) for a, b in flips) > 0.03
    # Gate errors in the probes add a little. Symmetric readout would be off by 0.015 or more.
    diagonals = np.einsum("jkk->kj", expected).real
    np.testing.assert_allclose(result.povm.assignment_matrix().T, diagonals, atol=0.008)


def test_feed_forward_on_a_device_and_its_refusal_where_there_is_none():
    circuit, effects = cases.feed_forward()
    experiment = MeasurementTomography([2, 0], circuit)
    device = GenericBackendV2(3, control_flow=True, noise_info=False, seed=1)
    assert_follows(experiment.run(device, shots=200, seed=1), effects)
    with pytest.raises(InputError, match="if_else"):
        experiment.run(SmallDevice(), shots=10)


def test_aer_made_from_a_device_keeps_the_devices_qubits_and_coupling():
    backend = AerSimulator.from_backend(FakeManilaV2())
    result = MeasurementTomography([4, 3], lopsided()).run(backend, shots=1000, seed=1)
    np.testing.assert_allclose(result.povm.effects, LOPSIDED, atol=0.07)
    with pytest.raises(InputError, match="coupled pairs are: none"):
        MeasurementTomography([4, 2], lopsided()).run(backend, shots=10)
    with pytest.raises(InputError, match="no qubit 5"):
        MeasurementTomography([5]).run(backend, shots=10)


def test_the_runtime_sampler_on_a_simulated_ibm_device():
    experiment = MeasurementTomography([4, 3], lopsided())
    result = experiment.run(RuntimeSampler(FakeManilaV2()), shots=1000, seed=1)
    np.testing.assert_allclose(result.povm.effects, LOPSIDED, atol=0.07)


@pytest.mark.parametrize("qubits", [[0, 1], [1, 0]])
def test_a_pair_runs_in_either_direction_within_the_job_limits(qubits):
    device = SmallDevice()
    result = MeasurementTomography(qubits, lopsided(), probes=tetrahedron(2)).run(
        device, shots=500, seed=1
    )
    assert_follows(result, LOPSIDED)
    assert (result.data.shots == 500).all()
    assert device.jobs == 7


def test_an_uncoupled_pair_is_refused_and_not_routed():
    device = SmallDevice()
    with pytest.raises(InputError, match=r"qubits \[0, 2\].*coupled pairs are: none"):
        MeasurementTomography([0, 2], lopsided()).run(device, shots=10)
    with pytest.raises(InputError, match="entangles physical qubits"):
        MeasurementTomography([0, 2], probes=cases.entangled_probes(4)).run(device, shots=10)
    with pytest.raises(InputError, match="no qubit 3"):
        MeasurementTomography([3]).run(device, shots=10)
    with pytest.raises(InputError, match="'A1' is a name"):
        MeasurementTomography(["A1"]).run(device, shots=10)
    assert device.jobs == 0


def test_aer_with_a_coupling_map_is_not_routed_either():
    backend = AerSimulator(coupling_map=[[0, 1], [1, 2]], basis_gates=["u", "cx"])
    assert_follows(
        MeasurementTomography([2, 1], lopsided()).run(backend, shots=200, seed=1), LOPSIDED
    )
    with pytest.raises(InputError, match="coupled pairs are: none"):
        MeasurementTomography([0, 2], lopsided()).run(backend, shots=10)


def test_entangled_probes_reach_across_a_line_without_moving_qubits():
    experiment = MeasurementTomography([0, 2, 1], probes=cases.entangled_probes(8))
    result = experiment.run(SmallDevice(), shots=300, seed=1)
    assert_follows(result, cases.effects_of(np.eye(8)))


def test_nothing_is_optimised_away_and_a_swap_is_not_turned_into_other_detectors():
    circuit = QuantumCircuit(2)
    circuit.cx(1, 0)
    circuit.cx(1, 0)
    circuit.swap(0, 1)
    compiled = MeasurementTomography([2, 1], circuit).circuits(backend=SmallDevice())[0]
    assert physical_readout(compiled) == {0: 2, 1: 1}
    assert compiled.count_ops()["cx"] == 5


def test_a_users_transpiler_cannot_merge_a_probe_or_drop_a_diagonal_gate():
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.cz(0, 1)
    plus_plus = MeasurementTomography([0, 1], circuit).circuits()[pauli(2).labels.index("++")]
    optimised = transpile(plus_plus, basis_gates=["u", "cz"], optimization_level=3)
    assert (optimised.count_ops()["u"], optimised.count_ops()["cz"]) == (4, 1)


def test_a_unitary_given_as_a_reversed_view():
    view = np.linalg.eigh(random_hermitian(4, seed=1).data)[1][:, ::-1]
    circuit = QuantumCircuit(2)
    circuit.unitary(view, [0, 1])
    experiment = MeasurementTomography([0, 1], circuit)
    assert_follows(experiment.run(AerSimulator(), shots=300, seed=1), cases.effects_of(view))
    own = AerSimulator().run(experiment.circuits(), shots=300, seed_simulator=1).result()
    assert_follows(experiment.analyze(own), cases.effects_of(view))


def test_a_subcircuit_that_is_named_like_a_native_gate():
    inner = QuantumCircuit(1, name="x")
    inner.h(0)
    circuit = QuantumCircuit(1)
    circuit.append(inner.to_gate(), [0])
    result = MeasurementTomography([0], circuit).run(AerSimulator(), shots=200, seed=1)
    assert_follows(result, cases.effects_of(Operator(inner)))


def test_clbits_outside_any_register_reach_a_samplers_result():
    circuit = QuantumCircuit(QuantumRegister(2), [Clbit(), Clbit()]).compose(lopsided())
    circuit.measure([0, 1], [0, 1])
    result = MeasurementTomography([0, 1], circuit).run(AerSampler(), shots=200, seed=1)
    assert_follows(result, LOPSIDED)


def test_unequal_shots_are_exact_and_unbiased():
    shots = np.random.default_rng(0).integers(300, 600, size=36)
    shots[7] = 0
    result = MeasurementTomography([0, 1], lopsided()).run(AerSimulator(), shots=shots, seed=1)
    assert result.data.shots.tolist() == shots.tolist()
    assert_follows(result, LOPSIDED)


def refuse(circuits, options):
    raise RuntimeError("the queue is closed")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (refuse, "queue is closed"),
        (lambda circuits, options: (circuits, options | {"shots": 99}), "99 shots where 100"),
        (lambda circuits, options: (circuits[1:], options), "4 circuits where 5"),
        (lambda circuits, options: (circuits, options | {"method": "unitary"}), "failed"),
    ],
)
@pytest.mark.parametrize("as_sampler", [False, True])
def test_a_spoilt_job_gives_no_result(spoil, message, as_sampler):
    device = SmallDevice(spoil)
    backend = BackendSamplerV2(backend=device) if as_sampler else device
    with pytest.raises(BackendError, match=None if as_sampler else message):
        MeasurementTomography([0]).run(backend, shots=100)


def test_results_in_another_order_are_matched_by_name():
    device = SmallDevice(lambda circuits, options: (circuits[::-1], options))
    result = MeasurementTomography([0]).run(device, shots=100, seed=1)
    assert_follows(result, cases.effects_of(np.eye(2)))


def test_the_users_circuit_is_neither_changed_nor_watched():
    circuit = lopsided()
    before = copy.deepcopy(circuit)
    experiment = MeasurementTomography([0, 1], circuit)
    experiment.circuits()[0].x(0)
    assert circuit == before
    circuit.x(0)
    assert_follows(experiment.run(AerSimulator(), shots=200, seed=1), LOPSIDED)
