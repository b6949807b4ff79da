"""Absurd sizes are refused at once, in a process that has no memory for them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import qmt_plugin as qmt

# The arguments by which memory or time grows.
SIZES = {
    *("calibration_shots", "count", "cutoff", "dim", "dims", "max_probes", "num_qubits", "rank"),
    *("num_outcomes", "samples", "settings", "shots", "starts", "terms", "total_shots"),
}
LISTS = {
    *("ancillas", "clusters", "coupling_map", "measured", "physical_qubits", "qubits", "labels"),
    *("outcome_labels", "blocks", "factors", "indices", "dims", "povms"),
}


def faults():
    """Yield every absurd call that neither returns nor raises a ``QMTError`` at once."""
    import resource
    import signal

    from entry_points import calls

    def too_slow(*_):
        raise TimeoutError

    table = calls()
    signal.signal(signal.SIGVTALRM, too_slow)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
    for label, (function, arguments) in table.items():
        for name in arguments:
            values = [10**9 + 7, 10**14, 10**400] if name in SIZES else []
            values += [40, 5000] if name == "num_qubits" else []
            values += [range(10**9)] if name in LISTS else []
            for value in values:
                if name == "shots" and value == 10**9 + 7 and "MeasurementTomography" in label:
                    continue  # Slow, but possible.
                signal.setitimer(signal.ITIMER_VIRTUAL, 1)
                try:
                    try:
                        function(**arguments | {name: value})
                    finally:
                        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
                except qmt.QMTError as error:
                    if isinstance(error.__cause__, MemoryError | TimeoutError):
                        yield f"{label}({name}={value!r:.24}) raised {error!r:.80}"
                except Exception as error:
                    yield f"{label}({name}={value!r:.24}) raised {error!r:.80}"
    for kind in (qmt.MeasurementTomography, qmt.AdaptiveTomography, qmt.CompressiveTomography):
        for width in (20, 127, 20_000):
            with pytest.raises(qmt.InputError, match="ReadoutCalibration"):
                kind(range(width))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_absurd_sizes_are_refused_under_a_memory_cap():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, __file__], capture_output=True, text=True, env=environment, check=False
    )
    assert (done.returncode, done.stdout) == (0, ""), done.stdout + done.stderr


def test_the_sizes_that_users_bring_are_allowed():
    from qiskit import QuantumCircuit
    from qiskit_aer import AerSimulator

    class Closed(AerSimulator):
        def run(self, *_, **__):
            raise OSError("submitted")

    for probes in (qmt.probes.pauli(8), qmt.probes.tetrahedron(8)):
        qmt.MeasurementTomography(range(8), probes=probes)
    with pytest.raises(qmt.BackendError, match="submitted"):
        qmt.ShadowExperiment(QuantumCircuit(150)).run(Closed(), settings=10, shots=10**5)
    assert len(qmt.ReadoutCalibration(range(5000)).probes) == 24


if __name__ == "__main__":
    for fault in faults():
        print(fault, flush=True)  # noqa: T201
