"""Stand-ins for the habits of providers whose packages need environments of their own."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from backends import cases
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.result import Result
from qiskit_aer import AerSimulator

import qmt_plugin as qmt
from qmt_plugin.qiskit import MitigatedEstimator, ShadowEstimator


class Provider(BackendV2):
    """Returns counts alone, from Aer, and keeps what it was sent."""

    max_circuits = None

    def __init__(self):
        super().__init__(name="stand-in")
        self._target = GenericBackendV2(3, ["r", "cz"], noise_info=False, seed=1).target
        self.sent, self.shots_so_far = [], 0

    @classmethod
    def _default_options(cls):
        return Options(shots=100)

    @property
    def target(self):
        return self._target

    def counts(self, circuit, shots):
        self.shots_so_far += shots
        job = AerSimulator().run(circuit, shots=shots, seed_simulator=self.shots_so_far)
        return {key.replace(" ", ""): n for key, n in job.result().get_counts().items()}

    def run(self, circuits, shots, **options):
        self.sent.append((circuits, shots, options))
        parts = [
            {"shots": shots, "success": True, "data": {"counts": self.counts(circuit, shots)}}
            for circuit in circuits
        ]
        result, number = Result.from_dict({"success": True, "results": parts}), len(self.sent)
        return SimpleNamespace(job_id=lambda: str(number), result=lambda: result)


@pytest.fixture
def posing_as(monkeypatch):
    def pose(module, name, kind):
        monkeypatch.setitem(sys.modules, module, SimpleNamespace(**{name: kind}))
        return kind()

    return pose


def assert_tomography_holds(backend, shots):
    result = qmt.MeasurementTomography([2, 0], cases.lopsided()).run(backend, shots=shots, seed=1)
    cases.assert_follows(result, cases.LOPSIDED)
    assert (result.data.counts.sum(axis=1) == shots).all()


def test_limits_that_show_only_as_aqts_do_are_kept():
    class AQT(Provider):
        MAX_SHOTS, max_circuits = 200, 50

    backend = AQT()
    assert_tomography_holds(backend, 500)
    assert max(shots for _, shots, _ in backend.sent) <= 200
    assert max(len(circuits) for circuits, *_ in backend.sent) == 50


def test_keys_that_skip_unused_clbits_as_brakets_do_keep_their_places(posing_as):
    class Braket(Provider):
        _device = SimpleNamespace(type=SimpleNamespace(name="QPU"))

        def counts(self, circuit, shots):
            read = sorted(circuit.find_bit(bit).index for s in circuit.data for bit in s.clbits)
            found = super().counts(circuit, shots).items()
            return {"".join(key[-1 - clbit] for clbit in read[::-1]): n for key, n in found}

    backend = posing_as("qiskit_braket_provider", "BraketAwsBackend", Braket)
    circuit, effects = cases.scattered()
    cases.assert_follows(
        qmt.MeasurementTomography([1, 2], circuit).run(backend, shots=500), effects
    )
    assert all(options == {"verbatim": True} for *_, options in backend.sent)


class IonQ(Provider):
    kind = "native"

    def gateset(self):
        return self.kind

    def counts(self, circuit, shots):
        true = super().counts(circuit, 3 * shots)
        return {key: round(count / 3) for key, count in true.items()}

    def retrieve_job(self, job_id):
        raise type("IonQJobFailureError", (Exception,), {})


def test_ionqs_rounded_counts_and_failed_jobs(posing_as, tmp_path):
    backend = posing_as("qiskit_ionq.ionq_backend", "IonQBackend", IonQ)
    assert_tomography_holds(backend, 301)
    experiment, options = qmt.MeasurementTomography([0]), {"checkpoint": tmp_path / "run.jsonl"}
    assert experiment.submit(backend, shots=10, **options) == ["2"]
    assert experiment.run(backend, shots=10, **options).data.counts[1].tolist() == [0, 10]
    assert len(backend.sent) == 3


def test_what_ionq_would_reject_or_recompile_is_said_first(posing_as):
    backend = posing_as("qiskit_ionq.ionq_backend", "IonQBackend", IonQ)
    twice = QuantumCircuit(1, 2)
    twice.measure([0, 0], [0, 1])
    with pytest.raises(qmt.InputError, match="stand-in"):
        qmt.MeasurementTomography([0], twice).run(backend, shots=10)
    backend.kind = "qis"
    with pytest.warns(qmt.QMTWarning, match="gateset='native'"):
        qmt.MeasurementTomography([0]).cost(backend, shots=10)
    assert not backend.sent


@pytest.mark.parametrize("is_star", [True, False])
def test_iqm_runs_unless_it_couples_through_a_resonator(posing_as, is_star):
    kind = type("IQM", (Provider,), {"has_resonators": lambda self: is_star})
    backend = posing_as("iqm.qiskit_iqm.iqm_backend", "IQMBackendBase", kind)
    if is_star:
        with pytest.raises(qmt.InputError, match="resonator"):
            assert_tomography_holds(backend, 100)
    else:
        assert_tomography_holds(backend, 100)


class Drifting(Provider):
    """Misreads 1 as 0 more often with every shot, from never to three times in ten."""

    total = 1

    def counts(self, circuit, shots):
        rng = np.random.default_rng(self.shots_so_far)
        bare = circuit.remove_final_measurements(inplace=False)
        excited = Statevector(bare).probabilities([0])[1]
        loss = 0.3 * (self.shots_so_far + shots / 2) / self.total
        ones = int(rng.binomial(shots, min(excited, 1) * (1 - loss)))
        self.shots_so_far += shots
        return {"0": shots - ones, "1": ones}


@pytest.mark.parametrize(
    "make",
    [
        lambda backend: MitigatedEstimator(backend, shots=20_000, seed=1),
        lambda backend: ShadowEstimator(backend, settings=30_000, shots=2, seed=1),
    ],
)
def test_a_steady_drift_hits_a_state_and_its_calibration_alike(make):
    state, backend = QuantumCircuit(1), Drifting()
    state.ry(2.6, 0)
    backend.total = 10**12
    backend.total = make(backend).run([(state, "Z")]).result().metadata["total_shots"]
    backend.shots_so_far = 0
    data = make(backend).run([(state, SparsePauliOp("Z"))]).result()[0].data
    assert abs(data.evs - np.cos(2.6)) < 4 * data.stds < 0.08
