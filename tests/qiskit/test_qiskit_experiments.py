import json
import subprocess
import sys

import numpy as np
import pytest
from devices import DEAD, TILTED, Fault, line, model_of, simulator, tangle
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector, random_unitary, state_fidelity
from qiskit.result import Counts
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_experiments.library import StateTomography
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qmt_plugin as qmt
from qmt_plugin.qiskit import (
    MeasurementTomographyExperiment,
    measured_qubits,
    measurement_basis,
    pass_manager,
    readout_mitigator,
)

TURN = random_unitary(4, seed=3)


def turned_pair():
    circuit = QuantumCircuit(2)
    circuit.unitary(TURN, [0, 1])
    return circuit


def values(data, name="tomography"):
    assert not data.block_for_results().errors()
    table = data.analysis_results(name, dataframe=True)
    return {tuple(q.index for q in row.components): row.value for row in table.itertuples()}


def through_json(value):
    return json.loads(json.dumps(value, cls=ExperimentEncoder), cls=ExperimentDecoder)


def pair_effects(low, high):
    return np.array([np.kron(b, a) for b in high.povm.effects for a in low.povm.effects])


@pytest.mark.parametrize("composite", [ParallelExperiment, BatchExperiment])
def test_composite_experiments_find_each_detector(composite):
    parts = [
        MeasurementTomographyExperiment([3, 0], turned_pair()),
        MeasurementTomographyExperiment([1], probes=qmt.probes.tetrahedron(1)),
    ]
    experiment = through_json(composite(parts))
    found = values(experiment.run(simulator(TILTED), backend_run=True, shots=20_000))
    pair = TURN.data.conj().T @ pair_effects(TILTED[3], TILTED[0]) @ TURN.data
    assert found[3, 0].povm.effects == pytest.approx(pair, abs=0.015)
    assert found[1,].povm.effects == pytest.approx(TILTED[1].povm.effects, abs=0.015)
    assert len(found[1,].data.probes) == 4


def test_data_and_results_survive_json():
    experiment = MeasurementTomographyExperiment([2], backend=FakeManilaV2())
    experiment.analysis.set_options(method="mle", confidence=0.9, plot=True)
    data = experiment.run(shots=2000, seed_simulator=1).block_for_results()
    assert data.figure_names
    result, loaded = values(data)[2,], values(through_json(data))[2,]
    assert isinstance(loaded, qmt.TomographyResult)
    assert np.array_equal(loaded.povm.effects, result.povm.effects)
    assert (loaded.method, loaded.error_bound(0.9)) == ("mle", values(data, "error_bound")[2,])
    # A sampler with one random stream would give these four probes the same counts.
    assert len(set(result.data.counts[2:, 0])) > 2

    again = ExperimentData(experiment=experiment)
    again.add_data([*data.data()[::-1], *data.data()])
    pooled = values(through_json(experiment.analysis).run(again))[2,]
    assert np.array_equal(pooled.data.counts, 2 * result.data.counts)


def test_mistakes_are_raised_before_anything_runs():
    with pytest.raises(qmt.InputError, match="metod"):
        MeasurementTomographyExperiment([0]).analysis.set_options(metod="mle")
    with pytest.raises(qmt.InputError, match="Routing would measure other qubits"):
        MeasurementTomographyExperiment([0, 2], turned_pair()).run(line(3))


def crosstalk_model():
    matrix = np.eye(4) + np.random.default_rng(0).uniform(0, 0.1, (4, 4))
    matrix /= matrix.sum(axis=0)
    pair = qmt.POVM([np.diag(row) for row in matrix])
    return qmt.ReadoutModel({(4, 1): pair, (2,): Fault(0.02, 0.2).povm}), matrix


def test_mitigators_undo_turned_and_correlated_readout():
    model, state = model_of(TILTED), tangle(3)
    manager = pass_manager(line(5), model, initial_layout=[4, 2, 3])
    compiled = manager.run(state.measure_all(inplace=False))
    counts = simulator(TILTED).run(compiled, shots=200_000).result().get_counts()
    mitigator = readout_mitigator(model, measured_qubits(compiled))
    assert list(mitigator.qubits) != sorted(mitigator.qubits)
    quasi = mitigator.quasi_probabilities(counts)
    truth = Statevector(state).probabilities()
    assert [quasi[k] for k in range(8)] == pytest.approx(truth, abs=0.005)
    value, _ = mitigator.expectation_value(counts, "IIZ", qubits=mitigator.qubits)
    assert value == pytest.approx(truth @ ([1, -1] * 4), abs=0.01)

    model, matrix = crosstalk_model()
    # Clbits 2, 1, 0 are qubits 4, 2, 1, and qubit 4 is the pair's low bit.
    pair, lone = matrix.reshape(2, 2, 2, 2), Fault(0.02, 0.2).assignment
    seen = np.einsum("acxz,by,zyx->cba", pair, lone, truth.reshape(2, 2, 2)).ravel()
    for qubits, order in (([1, 2, 4], (0, 1, 2)), ([2, 4, 1], (2, 0, 1))):
        noisy, ideal = (p.reshape(2, 2, 2).transpose(order).ravel() for p in (seen, truth))
        counts = Counts({f"{k:03b}": round(1e9 * p) for k, p in enumerate(noisy)})
        quasi = readout_mitigator(model, qubits).quasi_probabilities(counts)
        assert [quasi[k] for k in range(8)] == pytest.approx(ideal, abs=1e-6)
    with pytest.raises(qmt.InputError, match="dead"):
        readout_mitigator(model_of([DEAD]), [0])


def test_state_tomography_is_right_in_the_measured_basis():
    state = tangle(2)
    experiment = StateTomography(state, physical_qubits=[3, 1])
    data = experiment.run(simulator(TILTED), backend_run=True, shots=20_000)
    assert state_fidelity(values(data, "state")[3, 1], Statevector(state)) < 0.9
    experiment.analysis.set_options(measurement_basis=measurement_basis(model_of(TILTED), [3, 1]))
    corrected = values(experiment.analysis.run(data), "state")[3, 1]
    assert state_fidelity(corrected, Statevector(state)) > 0.99


def test_a_joint_basis_has_the_cluster_in_the_order_asked_for():
    model, matrix = crosstalk_model()
    with pytest.warns(qmt.QMTWarning, match="cvxpy_gaussian_lstsq"):
        basis = measurement_basis(model, [1, 4])
    swap = [0, 2, 1, 3]
    found = [basis.matrix([0, 0], outcome, [1, 4]).diagonal().real for outcome in range(4)]
    assert np.array(found) == pytest.approx(matrix[np.ix_(swap, swap)])
    alone = measurement_basis(model, [4]).matrix([0], 1, [4]).diagonal().real
    assert alone == pytest.approx(matrix.reshape(2, 2, 2, 2).sum(axis=0)[1].mean(axis=0))


def test_the_extras_are_optional():
    code = """if True:
        import sys
        sys.modules.update(qiskit_experiments=None, qibo=None)
        import qmt_plugin as qmt
        for module, name in (qmt.qiskit, "readout_mitigator"), (qmt.qibo, "ReadoutPlacer"):
            try:
                getattr(module, name)
            except qmt.MissingExtraError as error:
                print(error)
    """
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, text=True)
    assert 'pip install "qmt-plugin[experiments]"' in said.stdout
    assert 'pip install "qmt-plugin[qibo]"' in said.stdout


def test_a_result_names_its_physical_qubits_and_can_be_saved(tmp_path):
    probes = qmt.probes.tetrahedron(2)
    experiment = MeasurementTomographyExperiment([3, 1], probes=probes)
    data = experiment.run(FakeManilaV2(), shots=50)
    (result,), (decoded,) = values(data).values(), values(through_json(data)).values()
    qmt.save(decoded, tmp_path / "result.json")
    for copy in (result, decoded, qmt.load(tmp_path / "result.json")):
        assert copy.physical_qubits == (3, 1)
        assert (copy.povm, copy.provenance) == (result.povm, result.provenance)
        assert copy.data.probes.labels == probes.labels
