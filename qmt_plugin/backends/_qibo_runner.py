"""Running circuits one by one on a Qibo backend."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from qmt_plugin.base._errors import BackendError
from qmt_plugin.base._types import Bits, IntArray
from qmt_plugin.circuits._measurement import Measurement
from qmt_plugin.circuits._table import CircuitTable
from qmt_plugin.circuits._to_qibo import generic_circuits
from qmt_plugin.jobs._journal import salvaging
from qmt_plugin.jobs._runner import Job, Limits, Runner, require_all


class QiboRunner(Runner[CircuitTable]):
    """Runs on a simulator. Its qubits are all alike, so only those in use are simulated."""

    def __init__(self, backend: Any, table: CircuitTable) -> None:
        # Small jobs cost nothing here, and they keep the progress bar moving.
        super().__init__(table, Limits(circuits=256, job_load=0))
        self._backend, self._table = backend, table

    def circuits(self, rows: IntArray) -> list[Any]:
        """Return a new circuit for each of these rows."""
        return generic_circuits(self._table, rows, range(len(self._table.qubits)))

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        """Run one job to its end."""
        backend = self._backend
        with seeded(backend, rng):
            # Qibo draws the shots when they are first read, so that must happen under the seed.
            samples = [
                backend.execute_circuit(circuit, nshots=shots).samples()
                for circuit in self.circuits(rows)
            ]
        # The Clifford simulator returns NumPy arrays, and has no to_numpy.
        samples = [s if isinstance(s, np.ndarray) else backend.to_numpy(s) for s in samples]
        bits = sampled_bits(samples, shots, self._table.measurement)
        return Job(None, lambda: bits)


@contextmanager
def seeded(backend: Any, rng: np.random.Generator) -> Iterator[None]:
    """Seed a backend for one job, and then put back NumPy's global state, which Qibo draws on."""
    state = np.random.get_state()  # noqa: NPY002
    try:
        backend.set_seed(int(rng.integers(2**32)))
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def sampled_bits(
    samples: Sequence[Any], shots: int, measurement: Measurement, midway: Sequence[int] = ()
) -> Bits:
    """Return the shots of circuits that gave these samples.

    Their columns are the clbits ``midway``, and then the readout's, with the highest first.
    """
    clbits = [*midway, *reversed(measurement.readout)]
    are_points = any(map(np.iscomplexobj, samples))
    shape = len(samples), shots, measurement.num_clbits
    bits: Any = np.zeros(shape, dtype=complex if are_points else np.uint8)
    with salvaging(samples):
        for circuit_bits, sample in zip(bits, samples, strict=True):
            require_all("shots", len(sample), shots)
            require_all("bits per shot", sample.shape[1], len(clbits))
            if not are_points and ((sample != 0) & (sample != 1)).any():
                raise BackendError("The backend returned shots other than 0 and 1; check it.")
            circuit_bits[:, clbits] = sample
    return bits
