"""However a run ends, its error carries the shots that were paid for."""

import numpy as np
import pytest
from qiskit import qasm2
from qiskit.primitives import BackendSamplerV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error
from qiskit_aer.primitives import SamplerV2
from released import runs, runs_0_2

import qmt_plugin as qmt
from qmt_plugin.cli import main
from qmt_plugin.jobs._checkpoint import Checkpoint
from qmt_plugin.jobs._journal import journal

pytestmark = pytest.mark.filterwarnings(
    "ignore::qmt_plugin.QMTWarning", "ignore:.*has no QubitProperties"
)

RUNS = runs.RUNS | runs_0_2.PLANNED | runs_0_2.STEERED
KINDS = [
    *("tomography-aer", "tomography-sampler", "tomography-qibo", "tomography-qibolab"),
    *("tomography-prepared", "adaptive-aer", "adaptive-prepared", "compressive-aer"),
    *("readout-auto", "readout-sliced", "readout-prepared", "readout-prepared-cnots"),
    *("instrument", "instrument-prepared", "instrument-qibolab"),
    *("shadow-aer", "shadow-twirled-qibo", "shadow-corrected-twirled"),
    *("tailored-qibo", "tailored-settings", "tailored-prepared", "tailored-corrected"),
]


def watched(backend, fail_at=None, error=OSError):
    """Return a backend whose job number ``fail_at`` fails, and the list of its jobs so far."""
    owner = getattr(backend, "platform", None) or backend
    name = next(n for n in ("run", "execute", "execute_circuit") if hasattr(owner, n))
    send, jobs = getattr(type(owner), name), []

    def counted(*arguments, **options):
        # A job can take several calls of Qibo's, and each job adds to the journal.
        if len(journal().entries) not in jobs:
            jobs.append(len(journal().entries))
        if len(jobs) - 1 == fail_at:
            raise error("the line is down")
        return send(*arguments, **options)

    # The library copies a sampler to seed it, so the method must be that of a class.
    owner.__class__ = type(type(owner).__name__, (type(owner),), {name: counted})
    return backend, jobs


def raw(result):
    return [result] if isinstance(result, np.ndarray | list) else runs_0_2.raw_data(result).values()


def finished(partial):
    return sum(entry["kind"] == "finished" for entry in partial["entries"])


@pytest.mark.slow(cases=8)
@pytest.mark.parametrize("name", KINDS)
def test_whichever_job_fails_the_run_resumes_from_the_error(name, tmp_path):
    run, make = RUNS[name]
    backend, all_jobs = watched(make())
    expected = raw(run(backend, seed=1))
    assert all_jobs
    for number in range(len(all_jobs)):
        kind, raised = [(OSError, qmt.BackendError), (KeyboardInterrupt,) * 2][number % 2]
        with pytest.raises(raised, match="line is down") as caught:
            run(watched(make(), number, kind)[0], seed=1)
        if kind is OSError:
            assert finished(caught.value.partial) == number
        qmt.save(caught.value.partial, path := tmp_path / f"{number}.jsonl")
        backend, jobs = watched(make())
        for found, wanted in zip(raw(run(backend, seed=1, checkpoint=path)), expected, strict=True):
            np.testing.assert_array_equal(found, wanted)
        assert len(jobs) == len(all_jobs) - finished(caught.value.partial)


def test_an_adaptive_run_with_a_measured_preparation_reports_its_failed_job():
    with pytest.raises(qmt.BackendError, match="line is down") as caught:
        qmt.AdaptiveTomography([0], preparation="measured").run(
            watched(AerSimulator(), 2)[0], total_shots=3000, seed=1
        )
    assert finished(caught.value.partial) == 2
    assert caught.value.partial["data"].shots.sum() > 0


def test_a_generator_that_a_failed_run_has_advanced_resumes_it(tmp_path):
    run, make = RUNS["shadow-aer"]
    rng = np.random.default_rng(1)
    with pytest.raises(qmt.BackendError) as caught:
        run(watched(make(), 1)[0], seed=rng)
    qmt.save(caught.value.partial, tmp_path / "run")
    resumed = run(watched(make())[0], seed=rng, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed, run(watched(make())[0], seed=1))


def test_a_full_disk_loses_no_job(monkeypatch, tmp_path):
    run, make = RUNS["tomography-aer"]
    append = Checkpoint.append

    def until_full(file, entry):
        if entry["kind"] == "finished":
            raise OSError("no space left")
        append(file, entry)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "append", until_full)
        with pytest.raises(OSError, match="no space") as caught:
            run(make(), seed=1, checkpoint=tmp_path / "run")
    assert finished(caught.value.partial) == 1
    qmt.save(caught.value.partial, tmp_path / "saved")
    resumed = run(make(), seed=1, checkpoint=tmp_path / "saved")
    np.testing.assert_array_equal(resumed, run(make(), seed=1))


@pytest.mark.parametrize("estimator", [qmt.qiskit.ShadowEstimator, qmt.qiskit.MitigatedEstimator])
def test_an_estimators_error_carries_its_jobs(estimator):
    with pytest.raises(qmt.BackendError) as caught:
        estimator(watched(runs.noisy_aer(), 1)[0], seed=1).run([(runs_0_2.pair(), "ZX")])
    assert finished(caught.value.partial) == 1


def test_the_command_saves_the_jobs_of_a_run_that_fails(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    source = tmp_path / "turned.qasm"
    source.write_text(qasm2.dumps(runs.turned()))
    command = ["run", str(source), "--shots", "50", "--seed", "1", "--method", "mle"]
    with monkeypatch.context() as patch:
        patch.setattr("qmt_plugin.operators._newton._MAX_EVALUATIONS", 1)
        assert main(command) == 1
    (saved,) = tmp_path.glob("*.jsonl")
    assert f"--checkpoint {saved}" in capsys.readouterr().err
    before = saved.read_bytes()
    assert main([*command, "--checkpoint", str(saved)]) == 0
    assert b"finished" in before
    assert saved.read_bytes() == before


def decaying():
    """A qubit that decays as it is read, which Aer simulates in two ways within one job."""
    noise = NoiseModel(basis_gates=["rz", "sx", "x"])
    noise.add_all_qubit_quantum_error(amplitude_damping_error(0.04), "measure")
    noise.add_all_qubit_quantum_error(amplitude_damping_error(0.002), ["sx", "x"])
    return AerSimulator(noise_model=noise)


@pytest.mark.parametrize(
    "wrap", [lambda aer: aer, SamplerV2.from_backend, lambda aer: BackendSamplerV2(backend=aer)]
)
def test_aer_gives_the_instrument_of_a_qubit_that_decays(wrap):
    experiment = qmt.InstrumentTomography([0], preparation="measured")
    result = experiment.run(wrap(decaying()), shots=2000, seed=1)
    population, fidelity = result.preparation.populations[0], result.instruments[0].fidelity
    assert population.value < 0.008
    assert population.stderr < 0.01
    assert fidelity.value == pytest.approx(1 - 0.04 / 2, abs=0.012)
