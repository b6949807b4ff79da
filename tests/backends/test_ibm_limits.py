"""What IBM's guides limit or forbid, and what its sampler does to a circuit."""

import base64
import json
import zlib

import numpy as np
import pytest
from backends import cases
from fake_service import ibm_backend
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit.classical import expr
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime import Batch, SamplerV2

import qmt_plugin as qmt
from qmt_plugin.backends import _ibm
from qmt_plugin.qiskit import MitigatedEstimator, ShadowEstimator


def twirling(backend, what="measure"):
    return SamplerV2(backend, options={"twirling": {f"enable_{what}": True}})


def branching(body):
    circuit = QuantumCircuit(1, 2)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        body(circuit)
    circuit.measure(0, 1)
    return circuit


def nested(circuit):
    with circuit.if_test((circuit.clbits[1], 0)):
        circuit.x(0)


def hidden_reset(circuit):
    inner = QuantumCircuit(1)
    inner.reset(0)
    circuit.append(inner.to_instruction(), [0])


def deep_state(width, layers):
    rng, state = np.random.default_rng(3), QuantumCircuit(width)
    for _ in range(layers):
        for qubit in range(width):
            state.rz(rng.uniform(0, 6), qubit)
            state.sx(qubit)
        for qubit in range(width - 1):
            state.cx(qubit, qubit + 1)
    return state


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (lambda circuit: circuit.measure(0, 1), "no measure inside a condition"),
        (lambda circuit: circuit.reset(0), "no reset inside a condition"),
        (hidden_reset, "no reset inside a condition"),
        (nested, "no condition inside a condition"),
    ],
)
def test_only_gates_may_be_conditioned(body, cause):
    backend, api = ibm_backend()
    tomography = qmt.MeasurementTomography([0], branching(body))
    shadow = qmt.ShadowExperiment(branching(body).compose(deep_state(1, 1)))
    for attempt in (
        lambda: tomography.run(backend, shots=50),
        lambda: tomography.circuits(backend=backend),
        lambda: shadow.run(SamplerV2(backend), settings=10, shots=5),
    ):
        with pytest.raises(qmt.InputError, match=cause):
            attempt()
    assert not api.jobs


def test_a_conditioned_gate_runs_unless_it_is_twirled():
    backend, api = ibm_backend()
    experiment = qmt.MeasurementTomography([0], branching(lambda circuit: circuit.x(0)))
    with pytest.raises(qmt.InputError, match="twirling cannot be applied"):
        experiment.run(twirling(backend), shots=50)
    assert not api.jobs
    assert experiment.run(backend, shots=50).data.counts.sum() > 0


@pytest.mark.parametrize(("width", "runs"), [(32, True), (33, False)])
def test_an_operand_has_at_most_32_bits(width, runs):
    backend, _ = ibm_backend()
    register = ClassicalRegister(width)
    state = QuantumCircuit(QuantumRegister(2), register)
    state.sx(0)
    state.measure(0, 0)
    with state.if_test(expr.equal(register, 1)):
        state.x(1)
    experiment = qmt.ShadowExperiment(state, measured=[1])
    if runs:
        assert experiment.cost(backend, settings=10, shots=5).jobs
    else:
        with pytest.raises(qmt.InputError, match="at most 32 bits"):
            experiment.cost(backend, settings=10, shots=5)


def test_a_job_is_split_by_its_bytes_and_resumes(monkeypatch, tmp_path):
    backend, api = ibm_backend("manila")
    state, size = deep_state(3, 12), {"settings": 1500, "shots": 4, "seed": 2}
    experiment = qmt.ShadowExperiment(state)
    experiment.run(backend, **size)
    whole = max(job.payload_bytes for job in api.jobs)

    backend, api = ibm_backend("manila")
    api.max_bytes = whole // 3
    monkeypatch.setattr(_ibm, "_MOST_BYTES", api.max_bytes)
    cost = experiment.cost(backend, settings=1500, shots=4)
    api.interrupt_at = 2
    with pytest.raises(KeyboardInterrupt):
        experiment.run(backend, checkpoint=tmp_path / "run", **size)
    sent = len(api.jobs)
    result = experiment.run(api.connect(), checkpoint=tmp_path / "run", **size)
    assert 4 <= sent == len(api.jobs)
    assert api.max_bytes / 4 < max(job.payload_bytes for job in api.jobs) <= api.max_bytes
    assert abs(cost.jobs - sent) <= 1
    assert all(job.state is None for job in api.jobs)
    for pauli in ("XII", "IYZ", "ZXI", "IIY"):
        found, true = (
            result.estimate(pauli),
            Statevector(state).expectation_value(SparsePauliOp(pauli)),
        )
        assert abs(found.value - true.real) < 4 * found.stderr < 0.6


def test_a_circuit_that_no_job_can_hold_is_refused(monkeypatch):
    backend, api = ibm_backend("manila")
    monkeypatch.setattr(_ibm, "_MOST_BYTES", 2000)
    with pytest.raises(qmt.InputError, match="One circuit takes"):
        qmt.ShadowExperiment(deep_state(3, 40)).run(backend, settings=10, shots=4)
    assert not api.jobs


@pytest.mark.slow
@pytest.mark.parametrize("through", ["experiment", ShadowEstimator, MitigatedEstimator])
def test_a_large_state_is_not_sent_for_every_setting(through):
    backend, api = ibm_backend("manila")
    state, paulis = deep_state(3, 130), ["XIZ", "YYI", "IZX", "ZXY", "XXX", "YZZ"]
    if through == "experiment":
        result = qmt.ShadowExperiment(state).run(backend, settings=1000, shots=8, seed=1)
        values, errors = np.transpose([(e.value, e.stderr) for e in map(result.estimate, paulis)])
    else:
        data = through(backend, seed=1).run([(state, paulis)], precision=0.08).result()[0].data
        values, errors = data.evs, data.stds
    truth = [Statevector(state).expectation_value(SparsePauliOp(one)).real for one in paulis]
    assert (abs(values - truth) < 4 * errors).all()
    assert errors.max() < 0.2
    copies = [sum(len(circuit) > 1000 for circuit in job.sent) for job in api.jobs]
    assert max(copies) == 1


def test_jobs_that_would_outlive_a_batch_get_none():
    backend, api = ibm_backend("manila")
    api.simulate = False
    slow = SamplerV2(backend, options={"max_execution_time": 3})
    qmt.MeasurementTomography([0]).run(slow, shots=2000)
    assert len({job.session for job in api.jobs} - {None}) == 1 < len(api.jobs)

    backend, api = ibm_backend("manila")
    api.simulate = False
    waiting = QuantumCircuit(1, 1)
    waiting.delay(0.5, 0, "s")
    waiting.measure(0, 0)
    qmt.MeasurementTomography([0], waiting).run(backend, shots=6000)
    assert {job.session for job in api.jobs} == {None}
    assert len(api.jobs) > 1

    with Batch(backend, max_time=600), pytest.warns(qmt.QMTWarning, match="longer max_time"):
        qmt.MeasurementTomography([0], waiting).run(backend, shots=6000)


def test_nighthawk_reads_in_mid_circuit_but_does_not_reset():
    backend, api = ibm_backend("miami")
    api.flips[0] = (0.02, 0.1)
    found = qmt.InstrumentTomography([0]).run(backend, shots=4000, seed=1).instruments[0]
    assert abs(found.povm.effects[0][1, 1] - 0.1) < 0.02
    resetting = QuantumCircuit(1, 1)
    resetting.reset(0)
    resetting.measure(0, 0)
    with pytest.raises(qmt.InputError, match="reset"):
        qmt.MeasurementTomography([0], resetting).run(backend, shots=10)


@pytest.mark.parametrize("what", ["measure", "gates"])
@pytest.mark.parametrize(
    "run",
    [
        lambda on: qmt.ReadoutCalibration([0], preparation="measured").run(on, shots=100),
        lambda on: qmt.MeasurementTomography([0], preparation="measured").run(on, shots=100),
        lambda on: qmt.ShadowExperiment(cases.lopsided(), preparation="measured").run(
            on, settings=10, shots=10
        ),
        lambda on: (
            MitigatedEstimator(on, preparation="measured").run([(cases.lopsided(), "XZ")]).result()
        ),
    ],
)
def test_a_preparation_is_not_measured_through_twirling(run, what):
    backend, api = ibm_backend("manila")
    with pytest.raises(qmt.InputError, match="twirls"):
        run(twirling(backend, what))
    assert not api.jobs


def test_nor_is_one_reused_or_analysed_through_it():
    backend, api = ibm_backend("manila")
    experiment = qmt.ReadoutCalibration([0], preparation="measured")
    preparation = experiment.run(backend, shots=500, seed=1).preparation
    with pytest.raises(qmt.InputError, match="twirls"):
        qmt.ReadoutCalibration([0], preparation=preparation).run(twirling(backend), shots=100)
    result = twirling(backend).run(experiment.circuits(backend=backend), shots=64).result()
    for given in (result, json.loads(api.jobs[-1].result)):
        with pytest.raises(qmt.InputError, match="twirls"):
            experiment.analyze(given)


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "twirled"])
def stored(request):
    """An experiment with two registers, the client's result of its job, and what IBM stores."""
    backend, api = ibm_backend("manila")
    api.flips[:3] = [(0.02, 0.2), (0.1, 0.01), (0.05, 0.3)]
    low, high = ClassicalRegister(2, "z"), ClassicalRegister(1, "a")
    measurement = QuantumCircuit(QuantumRegister(3), low, high)
    measurement.cx(0, 1)
    measurement.measure([2, 0, 1], [0, 1, 2])
    experiment = qmt.MeasurementTomography([0, 1, 2], measurement, probes=qmt.probes.tetrahedron(3))
    sampler = twirling(backend) if request.param else SamplerV2(backend)
    result = sampler.run(experiment.circuits(backend=backend), shots=192).result()
    return experiment, result, api.jobs[-1].result


def test_a_stored_result_holds_the_shots_that_ibms_client_finds(stored, tmp_path):
    experiment, result, text = stored
    wanted = experiment.analyze(result).data
    (tmp_path / "job.json").write_text(text)
    found = qmt.read_counts(tmp_path / "job.json", probes=wanted.probes)
    rows = [found.probes.labels.index(label) for label in wanted.probes.labels]
    assert (found.counts[rows] == wanted.counts).all()
    assert (experiment.analyze(json.loads(text)).data.counts == wanted.counts).all()


def test_the_first_schema_has_the_same_bits_uncompressed(stored):
    experiment, result, text = stored
    older = json.loads(text) | {"schema_version": "v1.1"}
    for tensor in (one for item in older["data"] for one in item["results"].values()):
        tensor["data"] = base64.b64encode(zlib.decompress(base64.b64decode(tensor["data"])))
    assert (experiment.analyze(older).data.counts == experiment.analyze(result).data.counts).all()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda job: job.update(semantic_role="estimator_v2"), "not a sampler's"),
        (lambda job: job.update(schema_version="v3.0"), "schema 'v3.0'"),
        (
            lambda job: job["passthrough_data"]["post_processor"].update(meas_type="kerneled"),
            "kern",
        ),
        (lambda job: job["data"].pop(), "damaged"),
        (lambda job: job["data"][0]["results"]["z"]["shape"].insert(0, 2), "do not fit"),
        (lambda job: job["data"][0]["results"]["z"].update(data="AAAA"), "damaged"),
    ],
)
def test_a_stored_result_that_cannot_be_trusted_is_refused(stored, spoil, cause, tmp_path):
    job = json.loads(stored[2])
    spoil(job)
    (tmp_path / "job.json").write_text(json.dumps(job))
    with pytest.raises(qmt.InputError, match=cause):
        qmt.read_counts(tmp_path / "job.json")
