"""Qibo keeps shots on the M gate, which every run of a circuit shares."""

import gc
import pickle
from collections import Counter

import numpy as np
import pytest
import qibo
from qibo import Circuit, gates
from qiskit.primitives import BitArray

import qmt_plugin as qmt
from qmt_plugin.readout import _qibo_results
from qmt_plugin.readout._shots import qibo_samples, unpacked

SHOTS = 2000
ANGLES = [0.4, 1.5, 2.5]
READS = {
    "unread": lambda result: None,
    "frequencies": lambda result: result.frequencies(),
    "samples": lambda result: result.samples(),
    "registers": lambda result: result.frequencies(registers=True),
    "probabilities": lambda result: result.probabilities(),
}


def backend_of(name, **options):
    backend = qibo.construct_backend(name, **options)
    backend.set_seed(1)
    return backend


@pytest.fixture
def numpy():
    return backend_of("numpy")


@pytest.fixture
def dummy():
    return backend_of("qibolab", platform="dummy")


def rotated(*more, **options):
    circuit = Circuit(3, **options)
    circuit.add([gates.RY(0, 0.0), gates.X(2), *more])
    return circuit


def run(backend, circuit, angle=None, shots=SHOTS):
    if angle is not None:
        circuit.set_parameters([angle])
    return backend.execute_circuit(circuit, nshots=shots)


def tabulated(bits):
    return Counter("".join(map(str, row)) for row in bits)


def coins():
    circuit = Circuit(5)
    circuit.add(gates.M(0, 1))
    return circuit


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("read", READS)
@pytest.mark.parametrize(("p0", "p1"), [(0.0, 0.0), (0.1, 0.25)])
def test_a_sweep_gives_each_runs_own_values(numpy, p0, p1, read, late):
    circuit = rotated(gates.M(2), gates.M(1, 0, p0=p0, p1=p1))
    results = (run(numpy, circuit, angle) for angle in ANGLES)
    for angle, result in zip(ANGLES, list(results) if late else results, strict=True):
        READS[read](result)
        one = np.sin(angle / 2) ** 2
        expected = [1, p0, one * (1 - p1) + (1 - one) * p0]
        assert qibo_samples(result).mean(axis=0) == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize("read", READS)
def test_only_the_last_of_several_runs_is_corrected(numpy, read):
    circuit = rotated(gates.M(0, p0=0.05))
    for angle in ANGLES:
        READS[read](result := run(numpy, circuit, angle))
    model = qmt.ReadoutModel({(0,): qmt.POVM([np.diag([0.95, 0.05]), np.diag([0.05, 0.95])])})
    assert model.expectation_value(result, "Z", [0]).value == pytest.approx(np.cos(2.5), abs=0.06)


@pytest.mark.parametrize("read", READS)
def test_equal_runs_have_independent_shots(numpy, read):
    circuit, seen = rotated(gates.M(0, 1)), set()
    for _ in range(5):
        READS[read](result := run(numpy, circuit, 1.5))
        seen.add(qibo_samples(result).tobytes())
    assert len(seen) == 5


@pytest.mark.parametrize("read", ["frequencies", "samples", "registers"])
@pytest.mark.parametrize("p0", [0.0, 0.1])
def test_shots_that_the_user_has_seen_are_kept_and_cost_no_random_numbers(numpy, read, p0):
    READS[read](result := run(numpy, rotated(gates.M(2, 0, p0=p0), gates.M(1)), 1.5))
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    assert tabulated(qibo_samples(result)) == result.frequencies()
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_own_frequencies_win_over_samples_from_a_later_run(numpy):
    circuit = rotated(gates.M(0))
    frequencies = (first := run(numpy, circuit, 1.5)).frequencies()
    run(numpy, circuit, 1.52).samples()
    first.samples()
    assert tabulated(qibo_samples(first)) == frequencies


def test_the_seed_gives_the_shots_that_qibo_would():
    def result():
        return run(backend_of("numpy"), rotated(gates.M(1, 0, p0=0.1)), 1.5)

    assert np.array_equal(qibo_samples(result()), result().samples())


@pytest.mark.parametrize("name", ["numpy", "clifford"])
def test_reading_changes_nothing_and_repeats(name):
    backend, circuit = backend_of(name), rotated()
    register = circuit.add(gates.M(0, 2, p0=0.1, register_name="a"))
    result = run(backend, circuit, np.pi / 2, 200)
    attributes, state = dict(vars(result)), result.state().copy()
    first = qibo_samples(result)
    assert np.array_equal(qibo_samples(result), first)
    assert vars(result).keys() == attributes.keys()
    assert all(vars(result)[key] is value for key, value in attributes.items())
    assert np.array_equal(result.state(), state)
    assert register.nshots is None
    assert sum(result.frequencies(registers=True)["a"].values()) == 200
    assert np.array_equal(qibo_samples(result), first)


def test_later_results_are_their_own_after_a_read(numpy):
    circuit = rotated(gates.M(0))
    qibo_samples(run(numpy, circuit, 0.0))
    assert run(numpy, circuit, np.pi).samples().all()


def test_circuits_that_share_their_measurement(numpy):
    readout, flip = Circuit(1), Circuit(1)
    readout.add(gates.M(0))
    flip.add(gates.X(0))
    results = [run(numpy, start + readout) for start in (Circuit(1), flip)]
    results[0].samples()
    assert [qibo_samples(result).mean() for result in results] == [0, 1]


def test_a_rerun_with_other_shots(numpy):
    circuit = rotated(gates.M(0))
    run(numpy, circuit, 1.0, 10).samples()
    (result := run(numpy, circuit, 1.0, 30)).samples()
    assert qibo_samples(result).shape == (30, 1)


def test_shot_by_shot_noise_read_late(numpy):
    circuit = rotated(gates.PauliNoiseChannel(1, [("X", 0.3)]), gates.M(1), gates.M(0))
    results = [run(numpy, circuit, angle, 200) for angle in (0.0, np.pi)]
    for result, one in zip(results, (0, 1), strict=True):
        assert np.array_equal(qibo_samples(result), result.samples())
        assert qibo_samples(result).mean(axis=0) == pytest.approx([0.3, one], abs=0.1)


@pytest.mark.parametrize("read", ["unread", "frequencies"])
def test_clifford_reruns(read):
    backend, circuit = backend_of("clifford"), rotated(gates.M(2, 0))
    READS[read](first := run(backend, circuit, 0.0, 50))
    READS[read](second := run(backend, circuit, np.pi, 50))
    assert tabulated(qibo_samples(second)) == {"11": 50}
    assert tabulated(qibo_samples(first)) == {"10": 50}


def test_noisy_clifford_runs():
    def noisy(*order):
        return rotated(gates.PauliNoiseChannel(1, [("Z", 0.5)]), gates.M(*order))

    backend, circuit = backend_of("clifford"), noisy(0, 1, 2)
    assert tabulated(qibo_samples(run(backend, circuit, 0.0, 20))) == {"001": 20}
    assert tabulated(qibo_samples(run(backend, circuit, np.pi, 20))) == {"101": 20}
    late = [run(backend, circuit, angle, 20) for angle in (0.0, np.pi)]
    with pytest.raises(qmt.InputError, match="cannot be told from another run"):
        qibo_samples(late[0])
    scrambled = run(backend, noisy(2, 1, 0), 0.0, 20)
    with pytest.raises(qmt.InputError, match="rising order"):
        qibo_samples(scrambled)
    assert scrambled.frequencies() != {"100": 20}


def test_hamming_weight_reruns():
    backend, circuit = backend_of("hamming_weight"), Circuit(2)
    circuit.add([gates.RBS(0, 1, 0.0), gates.M(0, 1)])
    for angle in (0.0, np.pi / 2):
        circuit.set_parameters([angle])
        result = backend.execute_circuit(circuit, weight=1, nshots=50)
        likely = np.abs(result.full_state()).argmax()
        result.samples()
        assert tabulated(qibo_samples(result)) == {f"{likely:02b}": 50}


def test_qibolab_results_that_are_read_in_time(dummy):
    circuit, kept = coins(), []
    for read in ("unread", "frequencies", "unread"):
        READS[read](result := run(dummy, circuit, shots=100))
        kept.append((result, np.array(circuit.measurements[0].result.samples())))
        assert np.array_equal(qibo_samples(result), kept[-1][1])
    assert all(np.array_equal(qibo_samples(result), shots) for result, shots in kept)


def test_qibolab_results_that_only_the_user_read_in_time(dummy):
    circuit = coins()
    shots = (first := run(dummy, circuit, shots=100)).samples()
    second = run(dummy, circuit, shots=100)
    assert np.array_equal(qibo_samples(first), shots)
    assert np.array_equal(qibo_samples(second), second.samples())


@pytest.mark.parametrize("read", ["unread", "frequencies"])
@pytest.mark.parametrize("batch", [False, True])
def test_overwritten_qibolab_shots_are_refused(dummy, batch, read):
    circuit = coins()
    if batch:
        results = dummy.execute_circuits([circuit, circuit], nshots=100)
    else:
        results = [run(dummy, circuit, shots=100) for _ in range(2)]
    for result in results:
        READS[read](result)
    for result in results:
        with pytest.raises(qmt.InputError, match="new M gates"):
            qibo_samples(result)
    assert qibo_samples(run(dummy, circuit, shots=100)).shape == (100, 2)


def test_a_qibolab_batch_of_separate_circuits(dummy):
    for result in dummy.execute_circuits([coins() for _ in range(4)], nshots=50):
        assert np.array_equal(qibo_samples(result), result.samples())


def test_a_qibolab_rerun_with_other_shots_is_refused(dummy):
    first = run(dummy, circuit := coins(), shots=100)
    run(dummy, circuit, shots=50)
    with pytest.raises(qmt.InputError, match="new M gates"):
        qibo_samples(first)


def test_a_register_gives_the_latest_run(numpy, dummy):
    circuit = rotated(gates.M(1))
    register = circuit.add(gates.M(2, 0))
    with pytest.raises(qmt.InputError, match="no shots"):
        qibo_samples(register)
    run(numpy, circuit, 0.0).samples()
    run(numpy, circuit, np.pi)
    assert tabulated(qibo_samples(register)) == {"11": SHOTS}
    result = run(dummy, circuit := coins(), shots=50)
    assert np.array_equal(qibo_samples(circuit.measurements[0].result), result.samples())


def test_saved_results(numpy, tmp_path):
    (result := run(numpy, rotated(gates.M(2, 0)), 1.5)).samples()
    result.dump(tmp_path / "result.npy")
    loaded = qibo.result.load_result(tmp_path / "result.npy")
    assert np.array_equal(qibo_samples(loaded), result.samples())


def test_no_result_is_kept_alive(numpy):
    result = run(numpy, rotated(gates.M(0)))
    qibo_samples(result)
    key = id(result)
    del result
    gc.collect()
    assert key not in _qibo_results._known


def test_unpacked_keeps_the_shape_and_puts_clbit_0_first():
    bits = np.random.default_rng(1).integers(2, size=(2, 3, 5, 11), dtype=np.uint8)
    found = unpacked(BitArray.from_bool_array(bits, order="little"))
    assert found.dtype == np.uint8
    assert np.array_equal(found, bits)
