import numpy as np
import pytest
from backends import cases
from backends.cases import LOPSIDED, assert_follows, lopsided, lopsided_qibo
from qibo import construct_backend
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

from qmt_plugin.base._errors import BackendError, InputError
from qmt_plugin.experiments._measurement_tomography import MeasurementTomography


def on_aer(circuits):
    return AerSimulator().run(circuits, shots=300, seed_simulator=1).result()


def on_sampler(circuits):
    return SamplerV2(seed=1).run(circuits, shots=300).result()


def on_qibo(circuits):
    simulator = construct_backend("numpy")
    simulator.set_seed(1)
    return [simulator.execute_circuit(circuit, nshots=300) for circuit in circuits]


QISKIT_FORMS = {
    "result": on_aer,
    "result in another order": lambda circuits: on_aer(circuits[::-1]),
    "one result per job": lambda circuits: [on_aer(circuits[20:]), on_aer(circuits[:20])],
    "counts with spaces": lambda circuits: on_aer(circuits).get_counts(),
    "hex keys": lambda circuits: [c.hex_outcomes() for c in on_aer(circuits).get_counts()],
    "sampler result": on_sampler,
    "sampler result in another order": lambda circuits: on_sampler(circuits[::-1]),
    "bit arrays": lambda circuits: [pub.join_data() for pub in on_sampler(circuits)],
}
QIBO_FORMS = {
    "results": on_qibo,
    "frequencies": lambda circuits: [result.frequencies() for result in on_qibo(circuits)],
}


@pytest.mark.parametrize("form", QISKIT_FORMS.values(), ids=QISKIT_FORMS)
def test_qiskit_results(form):
    circuit, effects = cases.scattered()
    experiment = MeasurementTomography([3, 1], circuit)
    assert_follows(experiment.analyze(form(experiment.circuits())), effects)


@pytest.mark.parametrize("form", QIBO_FORMS.values(), ids=QIBO_FORMS)
@pytest.mark.parametrize("qubits", [[0, 1], [3, 1]])
@pytest.mark.parametrize("case", [cases.scattered, lambda: (lopsided_qibo(), LOPSIDED)])
def test_qibo_results(form, qubits, case):
    circuit, effects = case()
    experiment = MeasurementTomography(qubits, circuit)
    assert_follows(experiment.analyze(form(experiment.circuits("qibo"))), effects)


def test_keys_and_tables_that_do_not_say_which_sdk_made_them():
    experiment = MeasurementTomography([0, 1], lopsided())
    from_qiskit = [counts.int_outcomes() for counts in on_aer(experiment.circuits()).get_counts()]
    from_qibo = [r.frequencies(binary=False) for r in on_qibo(experiment.circuits("qibo"))]
    table = [[counts.get(outcome, 0) for outcome in range(4)] for counts in from_qiskit]
    plain_dicts = [dict(r.frequencies()) for r in on_qibo(experiment.circuits("qibo"))]
    for counts in (from_qiskit, from_qibo, plain_dicts, table, np.array(table)):
        assert_follows(experiment.analyze(counts), LOPSIDED)


def test_keys_that_could_mean_two_outcomes_are_refused():
    experiment = MeasurementTomography([0, 1], cases.scattered()[0])
    numbered = [r.frequencies(binary=False) for r in on_qibo(experiment.circuits("qibo"))]
    one_register = [pub.data.a.get_counts() for pub in on_sampler(experiment.circuits())]
    for counts in (numbered, one_register):
        with pytest.raises(InputError, match="which of the 3 clbits"):
            experiment.analyze(counts)


def test_the_counts_of_one_register_are_not_taken_for_qibos():
    experiment = MeasurementTomography([0, 1], cases.scattered()[0])
    pubs = on_sampler(experiment.circuits())
    for counts in ([pub.data.z for pub in pubs], [pub.data.z.get_counts() for pub in pubs]):
        with pytest.raises(InputError, match="which of the 3 clbits"):
            experiment.analyze(counts)


def test_circuits_sit_on_the_physical_qubits():
    flips = {3: (0.02, 0.3), 1: (0.2, 0.0)}
    backend = AerSimulator(noise_model=cases.readout_noise(flips))
    experiment = MeasurementTomography([3, 1], lopsided())
    for circuits in (experiment.circuits(), experiment.circuits(backend=backend)):
        result = experiment.analyze(backend.run(circuits, seed_simulator=1).result())
        assert_follows(result, cases.with_flips(LOPSIDED, flips.values()))


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ({"0": 5}, "give a list"),
        ([{"0": 5}] * 5, "holds 5 results; give 6"),
        ([{"00": 5}] * 6, "2 bits"),
        ([{"0": 0.5, "1": 0.5}] * 6, "whole number"),
        ([{"0": -1}] * 6, "whole number"),
        (["0"] * 6, "type str"),
        (np.ones((6, 4)), "4 outcomes"),
        (np.ones((2, 6)), "shape"),
    ],
)
def test_bad_counts(counts, message):
    with pytest.raises(InputError, match=message):
        MeasurementTomography([0]).analyze(counts)


def test_results_that_are_not_one_per_probe_are_refused():
    experiment = MeasurementTomography([0])
    with pytest.raises(InputError, match="No result is for probe '1'"):
        experiment.analyze(on_aer(experiment.circuits()[:1] * 6))
    with pytest.raises(InputError, match="share an M gate"):
        experiment.analyze(on_qibo(experiment.circuits("qibo")[:1] * 6))
    with pytest.raises(BackendError, match="failed"):
        experiment.analyze(AerSimulator(method="unitary").run(experiment.circuits()).result())
