"""Classifying backends, and the private attributes of the SDKs on which that relies."""

import numpy as np
import pytest
import qibo
from backends import cases
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qmt_plugin as qmt
from qmt_plugin.backends._device import Device
from qmt_plugin.qiskit import MitigatedEstimator, ShadowEstimator


@pytest.mark.parametrize(
    ("make", "kind", "name"),
    [
        (AerSimulator, "AerDevice", "aer_simulator"),
        (FakeManilaV2, "SimulatedIBMDevice", "fake_manila"),
        (lambda: GenericBackendV2(2), "QiskitDevice", "generic_backend_2q"),
        (SamplerV2, "SamplerDevice", "SamplerV2(aer_simulator)"),
        (StatevectorSampler, "SamplerDevice", "StatevectorSampler()"),
        (lambda: qibo.construct_backend("numpy"), "QiboDevice", "numpy"),
        (
            lambda: qibo.construct_backend("qibolab", platform="dummy"),
            "QibolabDevice",
            "qibolab(dummy)",
        ),
        (lambda: qmt.SimulatedDetector(qmt.povms.sic()), "DetectorDevice", "SimulatedDetector"),
        (lambda: cases.lopsided, "DetectorDevice", "lopsided"),
    ],
)
def test_each_kind_of_backend_has_its_device_and_the_name_that_files_hold(make, kind, name):
    device = Device.of(make())
    assert (type(device).__name__, device.name) == (kind, name)


@pytest.mark.parametrize(
    ("make", "names"),
    [
        (NoiseModel, "_custom_noise_passes _default_quantum_errors _local_quantum_errors"),
        (NoiseModel, "_default_readout_error _local_readout_errors"),
        (StatevectorSampler, "_seed"),
        (SamplerV2, "_backend _seed"),
        (lambda: BackendSamplerV2(backend=AerSimulator()), "_backend _options"),
        (lambda: RuntimeSampler(AerSimulator()), "_backend"),
    ],
)
def test_the_private_attributes_that_devices_use_still_exist(make, names):
    assert set(names.split()) <= set(vars(make()))


def test_the_runtime_sampler_keeps_the_noise_of_the_qubits_in_use():
    device = FakeManilaV2()
    errors = [device.target["measure"][qubit,].error for qubit in (2, 3)]
    result = qmt.MeasurementTomography([2, 3]).run(RuntimeSampler(device), shots=2000, seed=1)
    flips = [(error, error) for error in errors]
    cases.assert_follows(result, cases.with_flips(cases.effects_of(np.eye(4)), flips))


@pytest.mark.parametrize("kind", [MitigatedEstimator, ShadowEstimator])
def test_an_estimators_error_carries_its_shots(kind, tmp_path):
    class Failing(AerSimulator):
        jobs, max_circuits = 0, 2

        def run(self, circuits, **options):
            self.jobs += 1
            if self.jobs == 2:
                raise OSError("the line is down")
            return super().run(circuits, **options)

    with pytest.raises(qmt.BackendError, match="1 finished job") as caught:
        kind(Failing(), seed=1).run([(QuantumCircuit(1), "Z")])
    qmt.save(caught.value.partial, tmp_path / "partial")
    (job,) = (one for one in qmt.load(tmp_path / "partial")["entries"] if one["kind"] == "finished")
    assert job["bits"].size == len(job["rows"]) * job["shots"] > 0
