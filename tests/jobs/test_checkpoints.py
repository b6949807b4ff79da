import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.primitives import BackendSamplerV2, PrimitiveResult
from qiskit.providers import JobStatus
from qiskit.quantum_info import Pauli
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error
from qiskit_aer.primitives import SamplerV2

import qmt_plugin as qmt
from qmt_plugin.circuits._digest import circuit_digest
from qmt_plugin.circuits._measurement import read_measurement
from qmt_plugin.io.saved._saving import serialise

SAMPLES = Path(__file__).parents[1] / "released" / "checkpoints"


class Handle:
    """A real job, whose result passes through ``spoil``."""

    def __init__(self, job, spoil):
        self.job_id, self.status = job.job_id, job.status
        self.result = lambda: spoil(job.result())


SUBMITTING = threading.Lock()


class Device(AerSimulator):
    """Aer with small jobs. Job number ``at`` goes wrong, in its options or in its result."""

    def __init__(self, at=None, spoil=None, options=None, circuits=4, **more):
        super().__init__(**more)
        self.at, self.spoil, self.changes, self.size = at, spoil, options or {}, circuits
        self.jobs = []

    max_circuits = property(lambda self: self.size)

    def run(self, circuits, **options):
        # A sampler submits each of its jobs from a thread of its own.
        with SUBMITTING:
            chosen = self.at in (len(self.jobs), "all")
            job = super().run(circuits, **options | (self.changes if chosen else {}))
            self.jobs.append(job)
        return Handle(job, self.spoil) if chosen and self.spoil else job


class Provider(Device):
    def retrieve_job(self, job_id):
        return {job.job_id(): job for job in self.jobs}[job_id]


def raising(kind):
    def spoil(*_):
        raise kind("the line is down")

    return spoil


def backwards(result):
    result.results.reverse()
    return result


def turned(angle=0.7):
    circuit = QuantumCircuit(1)
    circuit.ry(angle, 0)
    return circuit


def tomography(backend, **options):
    return qmt.MeasurementTomography([0], turned()).run(backend, **{"shots": 50} | options)


RUNS = {
    "tomography": lambda b, **o: tomography(b, sampling="random", **o).data.counts,
    "adaptive": lambda b, **o: (
        qmt.AdaptiveTomography([0], turned()).run(b, total_shots=960, **o).povm.effects
    ),
    "compressive": lambda b, **o: (
        qmt.CompressiveTomography([0], turned()).run(b, shots=500, **o).data.counts
    ),
    "shadow": lambda b, **o: (
        qmt.ShadowExperiment(turned())
        .run(b, settings=20, shots=2, calibration_shots=200, **o)
        .estimate("Z")
        .value
    ),
    "readout": lambda b, **o: qmt.ReadoutCalibration([0]).run(b, shots=50, **o).povms[(0,)].effects,
}


@pytest.mark.parametrize("name", RUNS)
def test_every_experiment_resumes_to_the_uninterrupted_result(name, tmp_path):
    run, path, whole = RUNS[name], tmp_path / "run", Device()
    expected = run(whole, seed=1)
    last = len(whole.jobs) - 1
    assert last > 0
    with pytest.raises(qmt.BackendError, match="line is down") as caught:
        run(Device(last, raising(OSError)), seed=1, checkpoint=path)
    assert str(path) in caught.value.__notes__[0]
    # What an error carries is a checkpoint too.
    with pytest.raises(KeyboardInterrupt) as caught:
        run(Device(last, raising(KeyboardInterrupt)), seed=1)
    qmt.save(caught.value.partial, tmp_path / "saved")
    for file, jobs in [(path, 1), (path, 0), (tmp_path / "saved", 1)]:
        device = Device()
        np.testing.assert_array_equal(run(device, seed=1, checkpoint=file), expected)
        assert len(device.jobs) == jobs


def test_a_killed_process_resumes(tmp_path):
    code = (
        "import os, runpy, signal, sys; names = runpy.run_path(sys.argv[1]); "
        "die = lambda result: os.kill(os.getpid(), signal.SIGKILL); "
        "names['tomography'](names['Device'](2, die, circuits=2), seed=1, checkpoint=sys.argv[2])"
    )
    done = subprocess.run([sys.executable, "-c", code, __file__, tmp_path / "run"], check=False)
    assert done.returncode == -signal.SIGKILL
    device = Device(circuits=2)
    resumed = tomography(device, seed=1, checkpoint=tmp_path / "run")
    assert len(device.jobs) == 1
    assert (resumed.data.counts == tomography(Device(circuits=2), seed=1).data.counts).all()


def test_a_write_cut_short_spoils_only_its_own_job(tmp_path):
    path = tmp_path / "run"
    expected = tomography(Device(), seed=1, checkpoint=path).data.counts
    content = path.read_bytes()
    for cut, jobs in [(1, 0), (2, 1), (200, 1)]:
        path.write_bytes(content[:-cut])
        for paid in (jobs, 0):
            device = Device()
            assert (tomography(device, seed=1, checkpoint=path).data.counts == expected).all()
            assert len(device.jobs) == paid


def test_a_submitted_job_is_fetched_by_its_id(tmp_path):
    path, device = tmp_path / "run", Provider(1, raising(KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        tomography(device, seed=1, sampling="random", checkpoint=path)
    assert device.jobs[1].job_id() in path.read_text()
    whole = Device()
    expected = tomography(whole, seed=1, sampling="random").data.counts

    shutil.copy(path, tmp_path / "copy")
    offline = Provider()
    offline.retrieve_job = raising(ConnectionError)
    with pytest.raises(qmt.BackendError, match=r"(?s)Fetching job.*delete the checkpoint.s line"):
        tomography(offline, seed=1, sampling="random", checkpoint=path)
    assert not offline.jobs

    resumed = tomography(device, seed=1, sampling="random", checkpoint=path)
    assert (resumed.data.counts == expected).all()
    assert len(device.jobs) == len(whole.jobs)

    device.jobs[1].status = lambda: JobStatus.ERROR
    resumed = tomography(device, seed=1, sampling="random", checkpoint=tmp_path / "copy")
    assert (resumed.data.counts == expected).all()
    assert len(device.jobs) == len(whole.jobs) + 1


def test_a_samplers_job_is_fetched_by_its_id(tmp_path):
    jobs = []

    class Remote(SamplerV2):
        def run(self, pubs, shots):
            jobs.append(super().run(pubs, shots=shots))
            return Handle(jobs[-1], raising(KeyboardInterrupt))

        def retrieve_job(self, job_id):
            return next(job for job in jobs if job.job_id() == job_id)

    with pytest.raises(KeyboardInterrupt):
        tomography(Remote(), seed=1, checkpoint=tmp_path / "run")
    resumed = tomography(Remote(), seed=1, checkpoint=tmp_path / "run")
    assert len(jobs) == 1
    assert (resumed.data.counts == tomography(SamplerV2(), seed=1).data.counts).all()


@pytest.mark.parametrize("bits", [None, np.random.PCG64, np.random.MT19937])
def test_no_seed_and_generators_resume(bits, tmp_path):
    def seed():
        return bits and np.random.Generator(bits(5))

    run, path, rng, device = RUNS["shadow"], tmp_path / "run", seed(), Device()
    with pytest.raises(qmt.BackendError):
        run(Device(2, raising(OSError)), seed=rng, checkpoint=path)
    value = run(device, seed=rng, checkpoint=path)
    assert run(Device("all", raising(OSError)), seed=seed(), checkpoint=path) == value
    if bits:
        other, whole = seed(), Device()
        assert run(whole, seed=other) == value
        assert len(whole.jobs) > len(device.jobs) == 1
        assert other.random() == rng.random()


def noisy():
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.9, 0.1], [0.1, 0.9]]))
    return Device(noise_model=model)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"measurement": turned(0.8)}, "circuit"),
        ({"physical_qubits": [1]}, "qubits"),
        ({"probes": qmt.probes.pauli(1).subset([1, 0, 2, 3, 4, 5])}, "probes"),
        ({"shots": 51}, "shots"),
        ({"seed": 2}, "seed"),
        ({"seed": None}, "seed"),
        ({"backend": noisy()}, "noise"),
        ({"backend": SamplerV2()}, "backend"),
        ({"backend": Device(circuits=3)}, "rows"),
        ({"kind": qmt.CompressiveTomography}, "kind"),
    ],
)
def test_a_checkpoint_of_another_experiment_is_refused(other, cause, tmp_path):
    def run(kind=qmt.MeasurementTomography, backend=None, shots=50, seed=1, **given):
        experiment = kind(**{"physical_qubits": [0], "measurement": turned()} | given)
        return experiment.run(backend or Device(), shots=shots, seed=seed, checkpoint=path)

    path = tmp_path / "run"
    run()
    path.write_bytes(content := path.read_bytes()[:-9])
    with pytest.raises(qmt.InputError, match=f"another experiment.*{cause}"):
        run(**other)
    assert path.read_bytes() == content
    assert not getattr(other.get("backend"), "jobs", None)


def test_a_shadow_of_another_state_or_in_other_bases_is_refused(tmp_path):
    def run(value=0.1, **options):
        experiment = qmt.ShadowExperiment(
            turned(Parameter("a")), parameter_values=[value], **options
        )
        experiment.run(Device(), settings=9, shots=1, calibration=False, checkpoint=tmp_path / "c")

    run()
    run()
    with pytest.raises(qmt.InputError, match="parameters"):
        run(0.2)
    with pytest.raises(qmt.InputError, match="measurements"):
        run(measurement=qmt.RandomizedMeasurement.mub(np.array([[0.6, 0.8], [-0.8, 0.6]])))


def test_circuits_that_differ_in_any_detail_have_other_digests():
    import qibo

    def digests():
        circuits = [QuantumCircuit(1, 2) for _ in range(10)]
        for circuit in circuits:
            circuit.measure(0, 0)
        for value in (0, 1):
            circuits[value].append(PauliEvolutionGate(Pauli("XY"[value]), 1, label="e"), [0])
            circuits[2 + value].append(amplitude_damping_error(0.1 + value / 10), [0])
            circuits[4 + value].delay(1, 0, "us" if value else "ns")
            for circuit, condition in [
                (circuits[6 + value], (0, value)),
                (circuits[8 + value], expr.equal(circuits[8 + value].cregs[0], value)),
            ]:
                with circuit.if_test(condition):
                    circuit.x(0)
            for gate in (
                qibo.gates.M(0, p0=0.1 + value / 10),
                qibo.gates.AmplitudeDampingChannel(0, 0.1 + value / 10),
            ):
                circuits.append(qibo.Circuit(1, density_matrix=True))
                circuits[-1].add(gate)
        return [circuit_digest(read_measurement(circuit)) for circuit in circuits]

    assert digests() == digests()
    assert len(set(digests())) == 14


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"probe,0,1\n0,9,1", "not a checkpoint"),
        (serialise(qmt.povms.sic()), "not a checkpoint"),
        (serialise({"checkpoint": 2}), "Upgrade"),
        (serialise([1])[:-9], "damaged"),
    ],
    ids=["table", "result", "newer", "cut"],
)
def test_a_file_that_is_no_checkpoint_is_left_alone(content, cause, tmp_path):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(qmt.InputError, match=cause):
        tomography(Device(), checkpoint=tmp_path / "file")
    assert (tmp_path / "file").read_bytes() == content


def test_unusable_paths_are_refused_before_any_job(tmp_path):
    path, device = tmp_path / "run", Device()
    for bad in (tmp_path, tmp_path / "absent" / "run", 3):
        with pytest.raises(qmt.InputError):
            tomography(device, checkpoint=bad)
    with pytest.raises(qmt.InputError, match="shots"):
        tomography(device, shots=0, checkpoint=path)
    assert not os.listdir(tmp_path)

    def intrude(result):
        with pytest.raises(qmt.InputError, match="in use"):
            tomography(device, checkpoint=path)
        return result

    tomography(Device(0, intrude), checkpoint=path)
    path.write_bytes(path.read_bytes().replace(b'"finished"', b'"Finished"', 1))
    with pytest.raises(qmt.InputError, match="Line 5"):
        tomography(device, checkpoint=path)
    assert not device.jobs


@pytest.mark.parametrize("wrap", [lambda device: device, lambda d: BackendSamplerV2(backend=d)])
@pytest.mark.parametrize("options", [{"shots": 49}, {"shots": 1}, {"method": "unitary"}])
def test_a_spoilt_job_is_kept_aside_and_run_again(options, wrap, tmp_path):
    # The sampler splits its one job itself.
    at = int(isinstance(wrap(Device()), Device))
    path, device = tmp_path / "run", Provider(at, options=options)
    with pytest.raises(qmt.BackendError) as caught:
        tomography(wrap(device), seed=1, checkpoint=path)
    qmt.save(caught.value.partial, tmp_path / "saved")
    partial = qmt.load(tmp_path / "saved")
    if at:
        assert partial["data"].shots.tolist() == [50] * 4 + [0] * 2
    if "shots" in options:
        (returned,) = (one["returned"] for one in partial["entries"] if one["kind"] == "rejected")
        assert {sum(counts.values()) for counts in returned} == {options["shots"]}
    resumed = tomography(wrap(device), seed=1, checkpoint=path)
    assert (resumed.data.counts == tomography(wrap(Device()), seed=1).data.counts).all()


class Backwards(SamplerV2):
    def run(self, pubs, shots):
        return Handle(super().run(pubs, shots=shots), lambda r: PrimitiveResult(list(r)[::-1]))


@pytest.mark.parametrize("probes", [qmt.probes.pauli(2), qmt.probes.gpb(4)], ids=["pub", "pubs"])
def test_results_in_another_order_give_the_same_counts(probes):
    def counts(backend):
        experiment = qmt.MeasurementTomography([0, 1], probes=probes)
        return experiment.run(backend, shots=20, seed=1).data.counts.tolist()

    plain, reversing = Device(circuits=20), Device("all", backwards, circuits=20)
    assert counts(reversing) == counts(plain)
    assert counts(BackendSamplerV2(backend=reversing)) == counts(BackendSamplerV2(backend=plain))
    assert counts(Backwards()) == counts(SamplerV2())


def test_qibolab_results_in_another_order_give_the_same_counts():
    import qibo

    backend = qibo.construct_backend("qibolab", platform="dummy")
    expected = tomography(backend, seed=1).data.counts
    execute = backend.execute_circuits
    backend.execute_circuits = lambda *args, **options: execute(*args, **options)[::-1]
    assert (tomography(backend, seed=1).data.counts == expected).all()


def test_a_qibo_job_with_too_few_shots_keeps_them(tmp_path):
    import qibo

    backend = qibo.construct_backend("numpy")
    execute = backend.execute_circuit
    backend.execute_circuit = lambda circuit, nshots: execute(circuit, nshots=nshots - 1)
    with pytest.raises(qmt.BackendError, match="49 shots") as caught:
        tomography(backend, seed=1, checkpoint=tmp_path / "run")
    assert np.shape(caught.value.partial["entries"][-1]["returned"]) == (6, 49, 1)
    del backend.execute_circuit
    resumed = tomography(backend, seed=1, checkpoint=tmp_path / "run")
    assert (resumed.data.counts == tomography(backend, seed=1).data.counts).all()


class Bench:
    """A detector without shot noise, which loses a shot in call number ``at``."""

    def __init__(self, at=None):
        self.at, self.calls = at, 0

    def __call__(self, probes, shots):
        ones = np.rint(shots * (0.1 + 0.8 * probes.states[:, 1, 1].real)).astype(int)
        self.calls += 1
        return np.column_stack([shots - ones - (self.calls - 1 == self.at), ones])


def test_a_detector_function_resumes_between_its_calls(tmp_path):
    def run(bench, **options):
        return qmt.AdaptiveTomography(dim=2).run(bench, total_shots=1003, **options)

    with pytest.raises(qmt.BackendError, match="Count every shot") as caught:
        run(Bench(at=3), checkpoint=tmp_path / "run")
    data = caught.value.partial["data"]
    assert data.adapted_from == 4
    bench, whole = Bench(), run(Bench())
    assert (data.counts == whole.data.counts[: len(data.counts)]).all()
    resumed = run(bench, checkpoint=tmp_path / "run", method="per-effect")
    assert bench.calls == 1
    assert (resumed.data.counts == whole.data.counts).all()
    with pytest.raises(qmt.InputError, match="differs in backend"):
        run(lambda probes, shots: None, checkpoint=tmp_path / "run")


def test_a_failed_analysis_keeps_the_counts(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr("qmt_plugin.operators._newton._MAX_EVALUATIONS", 1)
        with pytest.raises(qmt.SolverError) as caught:
            tomography(Device(), seed=1, method="mle")
    expected = tomography(Device(), seed=1).povm.effects
    assert np.allclose(qmt.reconstruct(caught.value.partial["data"]).povm.effects, expected)
    qmt.save(caught.value.partial, tmp_path / "run")
    broken = Device("all", raising(OSError))
    assert np.allclose(
        tomography(broken, seed=1, checkpoint=tmp_path / "run").povm.effects, expected
    )


def test_checkpoints_of_version_1_resume(tmp_path):
    """These files were written by the first release. Never write them anew."""
    shutil.copytree(SAMPLES / "v1", tmp_path, dirs_exist_ok=True)
    device, bench = Device(), Bench()
    result = tomography(device, seed=1, checkpoint=tmp_path / "circuits.jsonl")
    assert len(device.jobs) == 1
    assert result.data.counts[:4].tolist() == [[46, 4], [4, 46], [15, 35], [43, 7]]
    experiment = qmt.AdaptiveTomography(dim=2)
    result = experiment.run(bench, total_shots=1003, checkpoint=tmp_path / "detector.jsonl")
    assert bench.calls == 1
    assert result.data.shots.sum() == 1003
