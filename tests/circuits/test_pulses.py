"""Probes and basis changes take the fewest native pulses, and no net rz."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Measure, Parameter
from qiskit.circuit.library import CZGate, RGate, RXGate, RZGate, get_standard_gate_name_mapping
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import Operator, Statevector
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error, depolarizing_error
from readout_truth import detector, rotation

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedEstimator, ShadowEstimator

STANDARD = get_standard_gate_name_mapping()
FRAMES = {"rz", "p", "u1"}
VIRTUAL = FRAMES | {"s", "sdg", "z"}


class IonPulse(Gate):
    """A pulse of fixed area whose phase is in turns, as on IonQ."""

    def __init__(self, phase):
        super().__init__(self.label_, 1, [phase])

    def __array__(self, dtype=None, copy=None):
        return RGate(self.area, 2 * np.pi * float(self.params[0])).to_matrix()


class GPI(IonPulse):
    label_, area = "gpi", np.pi


class GPI2(IonPulse):
    label_, area = "gpi2", np.pi / 2


GATE_SETS = {
    names: {name: STANDARD[name] for name in names.split()}
    for names in ("rz sx x", "p sx x", "r", "rx ry", "rz rx", "rz ry", "u", "u1 u2 u3", "rz h x")
}
GATE_SETS["ions"] = {"gpi": GPI(Parameter("a")), "gpi2": GPI2(Parameter("a"))}
GATE_SETS["fixed rx"] = {"rz": STANDARD["rz"], "rx_90": RXGate(np.pi / 2), "rx_180": RXGate(np.pi)}
HALF_PULSES = [
    {"rz": STANDARD["rz"], "r": RGate(np.pi / 2, Parameter("a"))},
    {"u1": STANDARD["u1"], "u2": STANDARD["u2"]},
    {"rz": STANDARD["rz"], "sx": STANDARD["sx"]},
]
DISCRETE = {name: STANDARD[name] for name in ("h", "s", "sdg", "x")}


class Described(BackendV2):
    """Two qubits with these gates, for which circuits are written and never run."""

    max_circuits = None
    target = property(lambda self: self._target)

    def __init__(self, gates, second=None):
        super().__init__(name="described")
        self._target, second = Target(num_qubits=2), second or gates
        for name, gate in (gates | second | {"measure": Measure()}).items():
            places = [(q,) for q, own in enumerate([gates, second]) if name in {*own, "measure"}]
            self._target.add_instruction(gate, dict.fromkeys(places), name=name)
        self._target.add_instruction(CZGate(), {(0, 1): None, (1, 0): None})

    @classmethod
    def _default_options(cls):
        return Options()

    def run(self, circuits, **options):
        raise NotImplementedError


def gates_on(circuit, qubit):
    steps = [step for step in circuit.data if step.name not in ("barrier", "measure")]
    return [step for step in steps if circuit.qubits[qubit] in step.qubits]


def pulses(circuit, qubit=0):
    return sum(step.name not in VIRTUAL for step in gates_on(circuit, qubit))


def net_phase(circuit, qubit=0):
    return sum(step.params[0] for step in gates_on(circuit, qubit) if step.name in FRAMES)


def unitary(circuit, qubit=0):
    matrix = np.eye(2)
    for step in gates_on(circuit, qubit):
        matrix = step.operation.to_matrix() @ matrix
    return matrix


@pytest.mark.parametrize("gates", [*GATE_SETS.values(), DISCRETE], ids=[*GATE_SETS, "discrete"])
def test_a_pauli_probe_takes_one_pulse_and_zero_none(gates):
    backend, calibration = Described(gates), qmt.ReadoutCalibration([0])
    tomography = qmt.MeasurementTomography([0]).circuits(backend=backend)
    circuits = [*tomography, *calibration.circuits(backend=backend)]
    for circuit, label in zip(circuits, [*"01+-rl", *calibration.probes], strict=True):
        assert Statevector(unitary(circuit)[:, 0]).equiv(Statevector.from_label(label))
        assert pulses(circuit) == (label != "0")
        assert net_phase(circuit) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("gates", GATE_SETS.values(), ids=GATE_SETS)
def test_any_product_probe_takes_two_pulses_at_most(gates):
    probes = qmt.probes.haar(2, 8, seed=1)
    circuits = qmt.MeasurementTomography([0], probes=probes).circuits(backend=Described(gates))
    for circuit, ket in zip(circuits, probes.kets, strict=True):
        assert Statevector(unitary(circuit)[:, 0]).equiv(ket)
        assert pulses(circuit) <= 2
        assert net_phase(circuit) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("gates", GATE_SETS.values(), ids=GATE_SETS)
def test_basis_changes_measure_their_axes(gates):
    axes = np.vstack([np.eye(3), -np.eye(3), [[0.48, -0.6, 0.64], [-0.6, 0, -0.8]]])
    measurement = qmt.RandomizedMeasurement.projective(axes)
    experiment = qmt.ShadowExperiment(QuantumCircuit(1), measurement=measurement)
    circuits = experiment.circuits(settings=50, seed=1, backend=Described(gates), calibration=False)
    bases = experiment.analyze([{"0": 1}] * 50).bases[:, 0]
    assert len(set(bases)) == len(axes)
    for circuit, basis in zip(circuits, bases, strict=True):
        row = unitary(circuit)[0]
        np.testing.assert_allclose(
            np.outer(row.conj(), row), measurement.effects[basis, 0], atol=1e-9
        )
        assert pulses(circuit) <= [1, 1, 0, 1, 1, 1, 2, 2][basis]
        assert net_phase(circuit) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("gates", HALF_PULSES)
def test_a_device_with_only_quarter_turns_needs_two_for_one_probe(gates):
    backend = Described(gates)
    circuits = qmt.MeasurementTomography([0]).circuits(backend=backend)
    assert list(map(pulses, circuits)) == [0, 2, 1, 1, 1, 1]
    for circuit, label in zip(circuits, "01+-rl", strict=True):
        assert Statevector(unitary(circuit)[:, 0]).equiv(Statevector.from_label(label))
        assert net_phase(circuit) == pytest.approx(0, abs=1e-12)
        for step in gates_on(circuit, 0):
            assert backend.target.instruction_supported(step.name, (0,), parameters=step.params)


def test_a_wide_shadow_has_one_pattern_of_gates_and_no_net_phase():
    experiment = qmt.ShadowExperiment(QuantumCircuit(6))
    circuits = experiment.circuits(settings=30, seed=1, calibration=False)
    assert len({tuple(step.name for step in circuit.data) for circuit in circuits}) == 1
    effects = qmt.RandomizedMeasurement.pauli().effects
    for circuit, bases in zip(circuits, experiment.analyze([{"0x0": 1}] * 30).bases, strict=True):
        for qubit, basis in enumerate(bases):
            row = unitary(circuit, qubit)[0]
            np.testing.assert_allclose(np.outer(row.conj(), row), effects[basis, 0], atol=1e-9)
            assert net_phase(circuit, qubit) == pytest.approx(0, abs=1e-12)


def test_each_qubit_gets_its_own_gates():
    backend = Described(GATE_SETS["r"], GATE_SETS["rz sx x"])
    last = qmt.MeasurementTomography([1, 0]).circuits(backend=backend)[-1]
    assert [[step.name for step in gates_on(last, q)] for q in (0, 1)] == [
        ["r"],
        ["rz", "sx", "rz"],
    ]


@pytest.mark.parametrize("name", ["rz sx x", "r"])
def test_entangled_sets_have_no_net_phase_and_their_product_probes_one_pulse(name):
    probes = qmt.probes.mub(4)
    experiment = qmt.MeasurementTomography([0, 1], probes=probes)
    for circuit, ket in zip(
        experiment.circuits(backend=Described(GATE_SETS[name])), probes.kets, strict=True
    ):
        assert Statevector(circuit.remove_final_measurements(inplace=False)).equiv(ket)
        for qubit in (0, 1):
            assert net_phase(circuit, qubit) == pytest.approx(0, abs=1e-12)
            assert "cz" in circuit.count_ops() or pulses(circuit, qubit) <= 1


class VirtualZ(AerSimulator):
    """Plays rz as hardware does, by shifting the phase of later pulses."""

    def run(self, circuits, **options):
        self.sent, played = circuits, []
        for circuit in circuits:
            played.append(circuit.copy_empty_like())
            frames = dict.fromkeys(circuit.qubits, 0.0)
            for step in circuit.data:
                if step.name == "rz":
                    frames[step.qubits[0]] += step.params[0]
                elif step.name in ("sx", "x"):
                    phase = frames[step.qubits[0]]
                    for gate in (RZGate(phase), step.operation, RZGate(-phase)):
                        played[-1].append(gate, step.qubits)
                else:
                    played[-1].append(step)
        return super().run(played, **options)


def tilted(kind, basis=("rz", "sx", "x", "cx")):
    noise = qmt.qiskit.noise_model(qmt.ReadoutModel({(0,): detector(0.02, 0.05, 0.3, 1.0)}))
    return kind(noise_model=noise, basis_gates=list(basis), method="density_matrix")


@pytest.mark.parametrize("kind", [AerSimulator, VirtualZ])
@pytest.mark.parametrize("probes", [qmt.probes.pauli(1), qmt.probes.tetrahedron(1)], ids=len)
def test_a_tilted_detector_looks_the_same_under_both_conventions(kind, probes):
    truth = detector(0.02, 0.05, 0.3, 1.0).effects
    result = qmt.MeasurementTomography([0], probes=probes).run(tilted(kind), shots=20_000, seed=1)
    np.testing.assert_allclose(result.povm.effects, truth, atol=0.012)
    model = qmt.ReadoutCalibration([0]).run(tilted(kind), shots=10_000, seed=1)
    np.testing.assert_allclose(model.povms[(0,)].effects, truth, atol=0.012)


@pytest.mark.parametrize("basis", [("rz", "sx", "x"), ("rz", "sx")])
def test_an_axis_correction_is_the_shortest_rotation_with_no_net_phase(basis):
    backend = tilted(VirtualZ, basis)
    model = qmt.ReadoutModel({(0,): detector(0.02, 0.05, 0.3, 1.0)})
    pub = QuantumCircuit(1), ["X", "Y", "Z"]
    found = MitigatedEstimator(backend, model, shots=2000, seed=1).run([pub]).result()[0].data
    assert (np.abs(found.evs - [0, 0, 1]) < 4 * found.stds).all()
    assert all(abs(net_phase(circuit)) < 1e-12 for circuit in backend.sent)
    assert any(Operator(unitary(circuit)).equiv(rotation(0.3, 1.0)) for circuit in backend.sent)


@pytest.mark.parametrize("kind", [MitigatedEstimator, ShadowEstimator])
def test_a_tilt_is_corrected_whatever_frame_the_state_ends_in(kind):
    circuit, phases = QuantumCircuit(1), np.array([[[0.0]], [[1.8]], [[np.pi]]])
    circuit.rz(Parameter("a"), 0)
    circuit.sx(0)
    circuit.rz(0.7, 0)
    found = (
        kind(tilted(VirtualZ), seed=1).run([(circuit, ["X", "Y", "Z"], phases)]).result()[0].data
    )
    assert (np.abs(found.evs - [np.sin(0.7), -np.cos(0.7), 0]) < 4 * found.stds).all()
    assert found.stds.max() < 0.04


def test_an_axis_correction_does_not_add_up_over_rotations():
    model = qmt.ReadoutModel({(0,): detector(0, 0, 0.05, 0.0)})
    noise = qmt.qiskit.noise_model(model)
    for name, angle in [("sx", 0.04), ("x", 0.08)]:
        noise.add_all_qubit_quantum_error(coherent_unitary_error(RXGate(angle).to_matrix()), name)
    backend = AerSimulator(noise_model=noise, basis_gates=["rz", "sx", "x"])
    estimator = MitigatedEstimator(backend, model, shots=40_000, seed=1)
    values = estimator.run([(QuantumCircuit(1), ["X", "Y"])]).result()[0].data.evs
    # Only the one pulse of the basis change shows.
    np.testing.assert_allclose(np.abs(values), 0.04, atol=0.02)


def test_noisy_pulses_are_not_charged_to_the_reading_of_zero():
    noise = NoiseModel(basis_gates=["rz", "sx", "x", "cz"])
    noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 1), ["sx", "x"])
    backend, options = AerSimulator(noise_model=noise), {"shots": 2000, "seed": 1}
    assert qmt.MeasurementTomography([0]).run(backend, **options).data.counts[0, 1] == 0
    assert qmt.ReadoutCalibration([0]).run(backend, **options).flips[0][0].value == 0
    shadow = qmt.ShadowExperiment(QuantumCircuit(1)).run(backend, settings=9, **options)
    assert shadow.calibration.counts[0][0, 2, 1] == 0
    found = MitigatedEstimator(backend, seed=1).run([(QuantumCircuit(1), "Z")]).result()[0]
    assert found.data.evs == pytest.approx(1, abs=1e-12)


def test_qibolab_plays_probes_and_bases_without_a_frame_change():
    import qibo

    backend = qibo.construct_backend("qibolab", platform="dummy")
    probes = qmt.probes.tetrahedron(1)
    circuits = qmt.MeasurementTomography([0], probes=probes).circuits("qibo", backend=backend)
    for circuit, ket in zip(circuits, probes.kets, strict=True):
        state = np.array([1, 0])
        for gate in circuit.queue[:-1]:
            assert gate.name == "gpi2"
            state = RGate(np.pi / 2, gate.parameters[0]).to_matrix() @ state
        assert Statevector(state).equiv(ket)
