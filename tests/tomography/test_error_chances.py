"""What error correction needs of an instrument, and the same as noise for Aer."""

import numpy as np
import pytest
from faulty_device import Faults, FaultyDevice
from qiskit import QuantumCircuit
from qiskit.circuit.library import IGate
from qiskit_aer import AerSimulator

import qmt_plugin as qmt
from qmt_plugin.qiskit import noise_model

FAULTS = Faults(thermal=0.02, flips=(0.02, 0.05), decay=0.08, late_kick=0.03)


def transitions(faults):
    """The chances ``[before, record, after]``, from the device's own Kraus operators."""
    channels = [np.array(faults.reading(record)) for record in (0, 1)]
    return np.sum(np.abs(channels) ** 2, axis=1).transpose(2, 0, 1)


def reset(reads):
    circuit = QuantumCircuit(1, 1)
    circuit.measure(0, 0) if reads else None
    circuit.reset(0)
    return circuit if reads else circuit.remove_final_measurements(inplace=False)


def instrument(measurement=None, shots=20_000, faults=FAULTS):
    experiment = qmt.InstrumentTomography(
        [1], measurement, preparation=qmt.Preparation({1: faults.thermal})
    )
    return experiment.run(FaultyDevice([Faults(), faults]), shots=shots, seed=1)


def test_the_three_errors_of_a_reading():
    chances, found = transitions(FAULTS), instrument().instruments[1].error_chances
    truths = {
        "record": chances[0, 1, 0] + chances[1, 0, 1],
        "flip": chances[0, 0, 1] + chances[1, 1, 0],
        "both": chances[0, 1, 1] + chances[1, 0, 0],
    }
    assert found.keys() == truths.keys()
    for name, estimate in found.items():
        assert abs(estimate.value - truths[name] / 2) < 3.5 * estimate.stderr < 0.008


@pytest.mark.parametrize("reads", [False, True])
def test_a_reset_has_an_error_of_its_own(reads):
    result = instrument(reset(reads), faults=Faults(thermal=0.04, flips=(0.02, 0.05)))
    found = result.instruments[1].error_chances
    assert [*found] == ["record"] * reads + ["reset"]
    for name, estimate in found.items():
        assert (
            abs(estimate.value - {"record": 0.035, "reset": 0.04}[name])
            < 3.5 * estimate.stderr
            < 0.008
        )
    circuit = QuantumCircuit(2, 1)
    circuit.reset(1)
    circuit.measure(1, 0)
    counts = (
        AerSimulator(noise_model=noise_model(result))
        .run(circuit, shots=40_000, seed_simulator=1)
        .result()
        .get_counts()
    )
    assert counts["1"] / 40_000 == pytest.approx(0.04 + reads * 0.017, abs=0.006)


def test_aer_plays_an_instrument_with_what_it_does_after_its_record():
    with pytest.warns(qmt.QMTWarning, match="after_measure"):
        backend = AerSimulator(noise_model=noise_model(instrument()))
    for level, chances in enumerate(transitions(FAULTS)):
        circuit = QuantumCircuit(2, 2)
        circuit.rx(np.pi * level, 1)
        circuit.measure(1, 0)
        circuit.append(IGate(label="after_measure"), [1])
        # Qubit 0 has no noise.
        circuit.cx(1, 0)
        circuit.measure(0, 1)
        counts = backend.run(circuit, shots=40_000, seed_simulator=1).result().get_counts()
        found = [
            [counts.get(f"{after}{record}", 0) / 40_000 for after in (0, 1)] for record in (0, 1)
        ]
        np.testing.assert_allclose(found, chances, atol=0.007)


def test_any_other_instrument_is_refused():
    along_x = QuantumCircuit(1)
    along_x.h(0)
    found = qmt.InstrumentTomography([0], along_x).run(AerSimulator(), shots=100, seed=1)
    for call in (lambda: found.instruments[0].error_chances, lambda: noise_model(found)):
        with pytest.raises(qmt.InputError, match="no reading of one qubit along Z"):
            call()


@pytest.mark.slow
def test_an_error_bar_holds_its_calibrations_part():
    """A short measurement of the preparation is reused, so that it causes most of the scatter."""
    device, found = FaultyDevice([FAULTS]), []
    for seed in range(15):
        start = qmt.ReadoutCalibration([0], preparation="measured").run(
            device, shots=300, seed=seed
        )
        experiment = qmt.InstrumentTomography([0], preparation=start.preparation)
        found.append(experiment.run(device, shots=30_000, seed=seed).instruments[0].qndness)
    scatter = np.std([one.value for one in found])
    assert 0.6 * scatter < np.median([one.stderr for one in found]) < 2 * scatter
    assert 0.6 * scatter < np.median([one.calibration_stderr for one in found])
