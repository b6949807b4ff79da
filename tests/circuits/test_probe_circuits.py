import numpy as np
import pytest
from qibo.backends import construct_backend
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, DensityMatrix, Statevector, random_clifford

import qmt_plugin as qmt
from qmt_plugin import ProbeSet, probes
from qmt_plugin.circuits._stabiliser import clifford_circuit

FAMILIES = {
    "sic": probes.sic(4),
    "mub": probes.mub(4),
    "mub-8": probes.mub(8),
    "mub-products": ProbeSet.product([probes.mub(2), probes.mub(4)]),
    "gpb": probes.gpb(8),
    "gpb-turned": probes.gpb(4, np.linalg.qr(probes.haar(4, 4, seed=1).kets)[0]),
    "haar": probes.haar(4, 18, seed=1),
    "random_product": probes.random_product(2, 18, seed=1),
    "tetrahedron-cube": ProbeSet.product(map(probes.platonic, ["tetrahedron", "cube"])),
    **{solid: probes.platonic(solid) for solid in ("octahedron", "icosahedron", "dodecahedron")},
}


def experiment_of(states):
    return qmt.MeasurementTomography(range(states.num_qubits), probes=states)


def preparations(states):
    return [c.remove_final_measurements(inplace=False) for c in experiment_of(states).circuits()]


@pytest.mark.parametrize("family", FAMILIES)
def test_both_sdks_prepare_the_family(family):
    states = FAMILIES[family]
    backend = construct_backend("numpy")
    in_qiskit = [Statevector(circuit).data for circuit in preparations(states)]
    in_qibo = [
        Statevector(backend.execute_circuit(circuit, nshots=1).state()).reverse_qargs().data
        for circuit in experiment_of(states).circuits("qibo")
    ]
    for kets in (in_qiskit, in_qibo):
        np.testing.assert_allclose(abs(np.vecdot(kets, states.kets)), 1, atol=1e-10)


@pytest.mark.parametrize("dim", [4, 8, 16])
def test_mub_circuits_are_clifford(dim):
    for circuit in preparations(probes.mub(dim)):
        assert set(circuit.count_ops()) <= {"h", "s", "sdg", "z", "x", "cz"}


@pytest.mark.parametrize("dim", [2, 4])
@pytest.mark.parametrize("sdk", ["qiskit", "qibo"])
def test_mub_runs_on_stabiliser_simulators(sdk, dim):
    from qiskit_aer import AerSimulator

    backend = (
        AerSimulator(method="stabilizer")
        if sdk == "qiskit"
        else construct_backend("clifford", platform="numpy")
    )
    states = probes.mub(dim)
    counts = experiment_of(states).run(backend, shots=60, seed=1).data.counts
    assert np.array_equal(counts > 0, abs(states.kets) > 0.1)


def test_every_stabiliser_state_is_recognised_and_no_other():
    rng = np.random.default_rng(1)
    for seed in range(150):
        ket = np.exp(1j * seed) * Statevector(random_clifford(1 + seed % 5, seed).to_circuit()).data
        circuit = clifford_circuit(ket, 1e-12)
        Clifford(circuit)
        assert abs(np.vdot(ket, Statevector(circuit).data)) == pytest.approx(1, abs=1e-12)
        near = ket + 1e-4 * rng.normal(size=len(ket))
        assert clifford_circuit(near / np.linalg.norm(near), 1e-12) is None
    for ket in ([1, 1, 1, 1j], [1, 1, 1, 1, 1, 1, 1, -1], [1, 1, 1, 0, 1, 0, 0, 0], [0, 1, 1, 1]):
        assert clifford_circuit(np.array(ket, complex) / np.linalg.norm(ket), 1e-12) is None


@pytest.mark.parametrize(
    "states",
    [
        probes.tetrahedron(3),
        ProbeSet.product([probes.random_product(2, 16, seed=1), probes.tetrahedron(1)]),
    ],
)
def test_thermal_probes_are_what_the_circuits_make_of_a_thermal_start(states):
    populations = [0.02, 0.3, 0.11]
    start = DensityMatrix(np.diag([0.98, 0.02]))
    for population in populations[1:]:
        start = start.expand(DensityMatrix(np.diag([1 - population, population])))
    thermal = states.thermal(populations)
    expected = [start.evolve(QuantumCircuit(3).compose(c)).data for c in preparations(states)]
    np.testing.assert_allclose(thermal.states, expected, atol=1e-12)
    assert (thermal.labels, len(thermal.factors)) == (states.labels, len(states.factors))


def test_thermal_products_stay_small():
    assert probes.pauli(30).thermal(0.1).mse_factor == pytest.approx((2 + 18 / 0.64) ** 30)


@pytest.mark.parametrize(
    ("states", "populations", "message"),
    [
        (probes.mub(4), 0.01, "is entangled"),
        (probes.sic(3), 0.01, "needs qubits"),
        (probes.pauli(1).thermal(0.01), 0.01, "mixed"),
        (probes.pauli(2), [0.01], "one per qubit"),
        (probes.pauli(2), 2, "below 0.5"),
    ],
)
def test_thermal_refuses(states, populations, message):
    with pytest.raises(qmt.InputError, match=message):
        states.thermal(populations)
