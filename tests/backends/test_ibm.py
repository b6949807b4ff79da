"""IBM's own client, in front of a service that lives in this process."""

from itertools import groupby

import numpy as np
import pytest
from backends import cases
from fake_service import ibm_backend
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime import Batch, SamplerV2
from qiskit_ibm_runtime.circuit import MidCircuitMeasure
from qiskit_ibm_runtime.server_side import SamplerV2 as ServerSideSampler

import qmt_plugin as qmt
from qmt_plugin.qiskit import (
    MeasurementTomographyExperiment,
    MitigatedEstimator,
    ShadowEstimator,
    pass_manager,
)

FLIPS = [(0.02, 0.09), (0.06, 0.01), (0.03, 0.12)]
ESTIMATORS = [MitigatedEstimator, ShadowEstimator]
# Each experiment with its arguments, and how often it must wait in the queue at most.
RUNS = {
    "tomography": (lambda: qmt.MeasurementTomography([0, 1], cases.lopsided()), {"shots": 700}, 1),
    "readout": (lambda: qmt.ReadoutCalibration([0, 1, 2]), {"shots": 900}, 1),
    "shadow": (lambda: qmt.ShadowExperiment(cases.lopsided()), {"settings": 900, "shots": 3}, 1),
    "tailored": (
        lambda: qmt.ShadowExperiment(cases.lopsided(), observables=["XI", "XZ", "YY"]),
        {"total_shots": 6000},
        3,
    ),
    "precise": (
        lambda: qmt.ShadowExperiment(cases.lopsided(), observables=["XI", "XZ", "YY"]),
        {"precision": 0.03, "rounds": 1},
        1,
    ),
    "clusters": (lambda: qmt.ReadoutCalibration(range(5), "auto"), {"shots": 200}, 2),
    "adaptive": (lambda: qmt.AdaptiveTomography([0]), {"total_shots": 20_000}, 2),
    "compressive": (lambda: qmt.CompressiveTomography([0]), {"shots": 3000}, 4),
}
FIXED = ["tomography", "readout", "shadow", "precise"]


def manila(**options):
    backend, api = ibm_backend("manila", **options)
    api.flips[:3] = FLIPS
    return backend, api


def waits(api):
    """Count the times that jobs were sent and then waited for."""
    return sum(kind == "submit" for kind, _ in groupby(kind for kind, _ in api.events))


def billed(api):
    return len(api.jobs), sum(job.executions for job in api.jobs)


def truth(circuit, observable):
    return Statevector(circuit).expectation_value(SparsePauliOp(observable)).real


def assert_true(name, result):
    if name == "tomography":
        cases.assert_follows(result, cases.with_flips(cases.LOPSIDED, FLIPS[:2]))
    elif name in ("shadow", "tailored", "precise"):
        for pauli in ("XI", "XZ", "YY"):
            found = result.estimate(pauli)
            assert abs(found.value - truth(cases.lopsided(), pauli)) < 4 * found.stderr < 0.5
    elif name in ("readout", "clusters"):
        for qubit, (up, down) in enumerate(FLIPS):
            effect = result.povms[qubit,].effects[0]
            np.testing.assert_allclose(effect, np.diag([1 - up, down]), atol=0.04)
    elif name == "compressive":
        # With few probes it may certify a POVM of low rank, so its counts are what is checked.
        cases.assert_follows(result, cases.with_flips(cases.effects_of(np.eye(2)), FLIPS[:1]))
    else:
        np.testing.assert_allclose(result.povm.effects[0], np.diag([0.98, 0.09]), atol=0.04)


@pytest.mark.parametrize("name", RUNS)
def test_every_experiment_gives_the_truth_for_the_cost_that_it_names(name):
    (backend, api), (make, options, rounds) = manila(), RUNS[name]
    cost = make().cost(backend, seed=1, **options)
    assert not api.jobs
    assert_true(name, make().run(backend, seed=1, **options))
    assert waits(api) <= rounds
    assert cost.is_upper_limit == (name not in FIXED)
    if name in FIXED:
        assert (cost.jobs, cost.shots) == billed(api)
        assert cost.circuits == sum(job.circuits for job in api.jobs)
        assert cost.seconds == pytest.approx(api.seconds, rel=0.02)
    else:
        assert np.all(
            np.array([cost.jobs, cost.shots, cost.seconds]) >= [*billed(api), api.seconds]
        )


@pytest.mark.parametrize("name", RUNS)
def test_submitted_jobs_are_collected_by_another_process_and_paid_once(name, tmp_path):
    (backend, api), (make, options, _) = manila(), RUNS[name]
    options = options | {"checkpoint": tmp_path / "run.jsonl"}
    ids = make().submit(backend, **options)
    assert ids == [f"job-{number}" for number in range(len(api.jobs))] != []
    assert all(kind != "poll" for kind, _ in api.events)
    assert_true(name, make().run(api.connect(), **options))
    if name in FIXED:
        assert len(api.jobs) == len(ids)
    paid = billed(api)
    assert make().submit(api.connect(), **options) == []
    assert billed(api) == paid


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("fault", ["interrupt", "offline", "FAILED", "TIMEOUT"])
def test_a_run_resumes_and_repeats_only_a_job_that_failed(name, fault, tmp_path):
    (backend, api), (make, options, _) = manila(), RUNS[name]
    options = options | {"checkpoint": tmp_path / "run.jsonl", "seed": 2}
    api.offline, api.interrupt_at = fault == "offline", 0 if fault == "interrupt" else None
    api.fail_next = fault if fault.isupper() else None
    with pytest.raises(KeyboardInterrupt if fault == "interrupt" else qmt.BackendError):
        make().run(backend, **options)
    api.offline = False
    assert_true(name, make().run(api.connect(), **options))
    if name in FIXED:
        assert len(api.jobs) == make().cost(backend, **options).jobs + fault.isupper()


@pytest.mark.parametrize("sampler", [SamplerV2, ServerSideSampler])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_clbits_beyond_the_first_byte_keep_their_places(sampler):
    backend, api = ibm_backend()
    api.flips[:19] = np.column_stack([np.linspace(0, 0.18, 19), np.linspace(0.3, 0.03, 19)])
    model = qmt.ReadoutCalibration(range(19)).run(sampler(mode=backend), shots=2000)
    found = np.array([model.povms[qubit,].effects[0].diagonal().real for qubit in range(19)])
    np.testing.assert_allclose(abs(found - [1, 0]), api.flips[:19], atol=0.02)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_all_pubs_and_their_calibration_wait_once_and_every_shot_is_counted(estimator):
    backend, api = manila()
    sweep, angles = cases.tilted_chain(3), np.array([0.3, 2.0])
    sweep.cry(Parameter("t"), 1, 2)
    pubs = [(cases.lopsided(), "XZ"), (sweep, "YYX", angles[:, None]), (cases.tilted_chain(1), "X")]
    expected = [
        truth(cases.lopsided(), "XZ"),
        [truth(sweep.assign_parameters([angle]), "YYX") for angle in angles],
        truth(cases.tilted_chain(1), "X"),
    ]
    result = estimator(backend, seed=1).run(pubs).result()
    for found, value in zip(result, expected, strict=True):
        assert np.all(abs(found.data.evs - value) < 4 * found.data.stds)
        assert np.all(found.data.stds < 0.15)
    assert waits(api) == 1
    assert result.metadata["total_shots"] == billed(api)[1]
    assert sum(one.metadata["calibration_shots"] for one in result) > 0


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_an_estimator_that_fails_hands_over_its_shots_so_far(estimator, tmp_path):
    backend, api = manila()
    submit = api.program_run

    def failing_after_the_first_wait(*args, **options):
        api.fail_next = "FAILED" if any(kind == "poll" for kind, _ in api.events) else None
        return submit(*args, **options)

    api.program_run = failing_after_the_first_wait
    with pytest.raises(qmt.BackendError) as caught:
        estimator(backend, seed=1).run([(cases.lopsided(), {"XZ": 4.0})], precision=0.02)
    qmt.save(caught.value.partial, tmp_path / "partial.json")
    entries = qmt.load(tmp_path / "partial.json")["entries"]
    kept = sum(np.prod(one["bits"].shape[:2]) for one in entries if one["kind"] == "finished")
    assert kept == sum(job.executions for job in api.jobs if job.state is None) > 0


@pytest.mark.parametrize(("settings", "shots"), [(10_000, 1), (3000, 7), (40, 250)])
def test_a_shadow_is_padded_by_a_tenth_at_most(settings, shots):
    backend, _ = ibm_backend()
    experiment = qmt.ShadowExperiment(QuantumCircuit(8))
    cost = experiment.cost(backend, settings=settings, shots=shots, calibration=False, seed=1)
    assert settings * shots <= cost.shots <= 1.1 * settings * shots


def test_jobs_are_split_by_time_and_share_one_batch():
    backend, api = ibm_backend("miami", open_plan=True)
    api.simulate, experiment = False, qmt.MeasurementTomography([0])
    cost = experiment.cost(backend, shots=500_000)
    experiment.run(backend, shots=500_000)
    assert (cost.jobs, cost.shots) == billed(api) == (2, 3_000_000)
    assert cost.seconds == pytest.approx(api.seconds, rel=0.02)
    assert waits(api) == 1
    (batch,) = {job.session for job in api.jobs}
    assert ("close", batch) in api.events


def test_jobs_are_split_by_instructions():
    backend, api = ibm_backend()
    api.simulate, deep = False, QuantumCircuit(9)
    for _ in range(1300):
        deep.sx(0)
        deep.barrier(0)
    qmt.ShadowExperiment(deep).run(backend, settings=15_000, shots=1, calibration=False, seed=1)
    assert sum(job.instructions for job in api.jobs) > 26.8e6
    assert all(job.state is None for job in api.jobs)


@pytest.mark.parametrize("route", [lambda batch: batch, lambda batch: SamplerV2(mode=batch), None])
def test_a_users_batch_is_joined_and_left_open_and_a_calibration_fits_it(route):
    backend, api = manila()
    model = qmt.ReadoutCalibration([0, 1]).run(backend, shots=4000)
    with Batch(backend) as batch:
        job = MitigatedEstimator(route(batch) if route else backend, model).run(
            [(cases.lopsided(), "XZ")]
        )
        assert all(kind != "close" for kind, _ in api.events)
    assert api.jobs[-1].session == batch.session_id
    data = job.result()[0].data
    assert abs(data.evs - truth(cases.lopsided(), "XZ")) < 4 * data.stds


@pytest.mark.parametrize(
    "options",
    [
        {"execution": {"rep_delay": 1e-4}},
        {"execution": {"init_qubits": False}},
        {"twirling": {"enable_measure": True}},
    ],
)
def test_another_reset_or_readout_refuses_a_calibration_unless_told_not_to(options):
    backend, api = manila()
    state, sampler = QuantumCircuit(1), SamplerV2(mode=backend, options=options)
    model = qmt.ReadoutCalibration([0]).run(backend, shots=100)
    shadows, sizes = qmt.ShadowExperiment(state), {"settings": 20, "shots": 2}
    known = shadows.run(backend, **sizes).calibration
    uses = [
        lambda **how: MitigatedEstimator(sampler, model, shots=50, **how).run([(state, "Z")]),
        lambda **how: shadows.run(sampler, calibration=known, **sizes, **how),
        lambda **how: ShadowEstimator(sampler, calibration=known, **sizes, **how).run(
            [(state, "Z")]
        ),
    ]
    for use in uses:
        paid = len(api.jobs)
        with pytest.raises(qmt.InputError, match="check_calibration=False"):
            use()
        assert len(api.jobs) == paid
        use(check_calibration=False)
        assert len(api.jobs) > paid


def test_a_default_that_is_spelt_out_is_the_same_measurement():
    backend, _ = manila()
    options = {"execution": {"rep_delay": backend.default_rep_delay}, "default_shots": 7}
    model = qmt.ReadoutCalibration([0]).run(SamplerV2(mode=backend, options=options), shots=4000)
    data = MitigatedEstimator(backend, model).run([(QuantumCircuit(1), "Z")]).result()[0].data
    assert abs(data.evs - 1) < 4 * data.stds


@pytest.mark.parametrize(
    "options", [{"execution": {"rep_delay": 1.0}}, {"execution": {"meas_type": "kerneled"}}]
)
def test_options_that_cannot_work_are_refused_before_any_job(options):
    backend, api = manila()
    with pytest.raises(qmt.InputError, match=next(iter(options["execution"]))):
        qmt.MeasurementTomography([0]).run(SamplerV2(mode=backend, options=options), shots=10)
    assert not api.jobs


def test_a_faulty_qubit_is_left_out_of_the_whole_device_and_refused_by_name():
    backend, api = manila(faulty_qubits=[3])
    with pytest.warns(qmt.QMTWarning, match="left out: 3"):
        model = qmt.ReadoutCalibration(range(5)).run(backend, shots=2000)
    assert model.physical_qubits == (0, 1, 2, 4)
    assert_true("readout", model)
    for experiment in (qmt.MeasurementTomography([3]), qmt.ReadoutCalibration([2, 3])):
        with pytest.raises(qmt.InputError, match="faulty or untuned: 3"):
            experiment.run(backend, shots=10)
    assert len(api.jobs) == 1


def test_the_probes_are_those_of_the_latest_circuits_when_other_qubits_are_faulty():
    experiment = qmt.ReadoutCalibration(range(5))
    for faulty in ([3], [1, 2]):
        with pytest.warns(qmt.QMTWarning, match="left out"):
            circuits = experiment.circuits(backend=manila(faulty_qubits=faulty)[0])
        assert experiment.probes == [one.metadata["probe"].split(":")[1] for one in circuits]


def test_a_broken_gate_is_refused_by_name_and_reaches_no_ancilla():
    backend, api = ibm_backend()
    assert backend.target["cz"][113, 112].error == 1
    with pytest.raises(qmt.InputError, match=r"112.*113|113.*112"):
        qmt.MeasurementTomography([112, 113], cases.lopsided()).run(backend, shots=10)
    dilation = qmt.RandomizedMeasurement.dilation()
    experiment = qmt.ShadowExperiment(QuantumCircuit(1), [113], measurement=dilation)
    experiment.run(backend, settings=1, shots=100, calibration=False, seed=1)
    ((sent,),) = [job.sent for job in api.jobs]
    pairs = [tuple(sent.find_bit(q).index for q in s.qubits) for s in sent.data if s.name == "cz"]
    assert pairs
    assert all(backend.target["cz"][pair].error < 1 for pair in pairs)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_fractional_gates_take_any_angle_bound_early_or_late(estimator):
    backend, api = ibm_backend(fractional=True)
    state, angle, angles = cases.tilted_chain(2), Parameter("t"), np.array([-2.6, 0.5, 7.0])
    state.cp(angle, 0, 1)
    state.rzz(-1.9, 0, 1)
    state.rzz(2 * angle, 0, 1)
    data = estimator(backend, seed=1).run([(state, "XY", angles[:, None])]).result()[0].data
    expected = [truth(state.assign_parameters([value]), "XY") for value in angles]
    assert np.all(abs(data.evs - expected) < 4 * data.stds)
    assert waits(api) == 1
    assert any("rzz" in sent.count_ops() for job in api.jobs for sent in job.sent)


def test_the_instrument_of_the_mid_circuit_detector(tmp_path):
    backend, api = ibm_backend()
    api.flips[0], api.flips[2], reading = FLIPS[0], FLIPS[2], QuantumCircuit(1, 1)
    reading.append(MidCircuitMeasure(), [0], [0])
    experiment = qmt.InstrumentTomography([2, 0], reading, preparation="measured")
    options = {"shots": 3000, "checkpoint": tmp_path / "run"}
    assert experiment.cost(backend, **options).shots == 3000 * (18 + 42)
    assert experiment.submit(backend, **options)
    result = experiment.run(backend, **options)
    sent = [one.count_ops().get("measure_2") for job in api.jobs for one in job.sent]
    assert sent.count(2) / len(sent) == 18 / (18 + 42)
    assert waits(api) == 1
    for qubit, found in result.instruments.items():
        assert abs(found.qndness.value - 1 + np.mean(FLIPS[qubit])) < 3 * found.qndness.stderr


def test_the_mid_circuit_detector_is_sent_as_it_is():
    backend, api = ibm_backend()
    api.flips[0], measurement = FLIPS[0], QuantumCircuit(1, 1)
    measurement.append(MidCircuitMeasure(), [0], [0])
    result = qmt.MeasurementTomography([0], measurement).run(backend, shots=10_000)
    assert all(sent.count_ops()["measure_2"] == 1 for sent in api.jobs[0].sent)
    assert_true("one qubit", result)


def test_twirled_shots_scatter_no_more_than_independent_ones():
    backend, api = manila()
    # With 32 shared flips, counts from this detector would scatter three times as widely.
    api.flips[0] = 0.0, 0.5
    sampler = SamplerV2(mode=backend, options={"twirling": {"enable_measure": True}})
    probes = qmt.ProbeSet(np.tile(np.eye(2), (10, 1)).tolist() + qmt.probes.pauli(1).kets.tolist())
    experiment = qmt.MeasurementTomography([0], probes=probes)
    cost = experiment.cost(sampler, shots=1000)
    counts = experiment.run(sampler, shots=1000).data.counts[:20]
    assert (cost.jobs, cost.shots) == billed(api) == (1, 26_000)
    wrong = counts[np.arange(20), 1 - np.arange(20) % 2]
    assert np.mean((wrong - 250) ** 2) / (1000 * 0.25 * 0.75) < 2.3


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("pauli", ["ZZ", "IX"])
def test_the_precision_of_qiskits_neural_networks_is_reached_in_one_wait(estimator, pauli):
    backend, api = ibm_backend("manila")
    state = cases.lopsided()
    data = estimator(backend, seed=1).run([(state, pauli)], precision=1 / 64).result()[0].data
    assert abs(data.evs - truth(state, pauli)) < 4 * data.stds <= 4 / 64
    assert waits(api) == 1


def test_the_qiskit_experiments_adapter_runs_on_the_service():
    backend, _ = manila()
    data = MeasurementTomographyExperiment([0], backend=backend).run(shots=10_000)
    table = data.block_for_results().analysis_results("tomography", dataframe=True)
    assert_true("one qubit", table.iloc[0]["value"])


def test_jobs_of_a_batch_are_collected_through_the_backend_of_the_same_device_alone(tmp_path):
    (backend, api), (make, options, _) = manila(), RUNS["shadow"]
    options = options | {"checkpoint": tmp_path / "run.jsonl"}
    with Batch(backend) as batch:
        ids = make().submit(batch, **options)
    with pytest.raises(qmt.InputError, match="differs in device"):
        make().run(ibm_backend("lima")[0], **options)
    twirling = SamplerV2(mode=backend, options={"twirling": {"enable_measure": True}})
    with pytest.raises(qmt.InputError, match="settings of the readout"):
        make().run(twirling, **options)
    assert_true("shadow", make().run(api.connect(), **options))
    assert len(api.jobs) == len(ids)


@pytest.mark.parametrize("layout", [None, [111, 112], [119, 122]])
def test_the_pass_manager_uses_no_broken_gate(layout):
    backend, _ = ibm_backend(fractional=True)
    model = qmt.ReadoutModel({(qubit,): qmt.povms.computational(1) for qubit in range(111, 123)})
    circuit = cases.lopsided()
    circuit.rzz(0.7, 0, 1)
    circuit.measure_all()
    compiled = pass_manager(backend, model, initial_layout=layout, seed_transpiler=1).run(circuit)
    errors = [
        backend.target[step.name][tuple(compiled.find_bit(q).index for q in step.qubits)].error
        for step in compiled.data
        if step.name in ("cz", "rzz")
    ]
    assert max(errors) < 1


def test_a_state_that_a_fault_cuts_in_two_is_refused_with_that_fault():
    backend, _ = manila(faulty_qubits=[2])
    with pytest.raises(qmt.InputError, match="untuned qubits: 2"):
        qmt.ShadowExperiment(cases.lopsided(), [1, 3]).cost(backend, settings=5, shots=2)
