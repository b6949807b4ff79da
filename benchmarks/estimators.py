"""CPU time of the estimators on many observables and many rows, against Qiskit's own."""

import sys
import time
import warnings
from functools import partial

import numpy as np
from _timing import best_times, report
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError

from qmt_plugin.qiskit import MitigatedEstimator, ShadowEstimator

WIDTH, ROWS = 24, 200


def correlators():
    """Return a PUB with all ZZ correlators of a GHZ state, as a list."""
    ghz = QuantumCircuit(WIDTH)
    ghz.h(0)
    ghz.cx(range(WIDTH - 1), range(1, WIDTH))
    pairs = [("ZZ", [i, j], 1.0) for i in range(WIDTH) for j in range(i)]
    return ghz, [*SparsePauliOp.from_sparse_list(pairs, WIDTH)]


def sweep():
    """Return a PUB with an Ising chain's energy, for many rows of parameters."""
    ansatz = efficient_su2(4, reps=1)
    terms = [("ZZ", [q, q + 1], 1.0) for q in range(3)] + [("X", [q], 0.5) for q in range(4)]
    angles = np.random.default_rng(1).uniform(0, 6, (ROWS, ansatz.num_parameters))
    return ansatz, SparsePauliOp.from_sparse_list(terms, 4), angles


def estimated(make, pub):
    """Run a new estimator, so that its calibration counts."""
    return make().run([pub]).result()


def main() -> bool:
    """Print each estimator's time over Qiskit's, which gets as many shots of the state."""
    warnings.simplefilter("ignore")
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.03, 0.97]]))
    backend = AerSimulator(noise_model=noise)
    met = []
    for name, pub in (("276 correlators", correlators()), (f"{ROWS} rows", sweep())):
        for kind in (MitigatedEstimator, ShadowEstimator):
            ours = partial(kind, backend, seed=1)
            spent = estimated(ours, pub)[0].metadata
            # Qiskit gives each setting of each row the same shots. A sweep's energy takes two.
            settings = 2 * ROWS if len(pub) > 2 else 1
            shots = (spent["total_shots"] - spent["calibration_shots"]) / settings
            options = {"default_precision": shots**-0.5}
            makers = {
                "ours": ours,
                "Qiskit": partial(BackendEstimatorV2, backend=backend, options=options),
            }
            tasks = {label: partial(estimated, make, pub) for label, make in makers.items()}
            times = best_times(tasks, 2, time.process_time)
            label = f"{name}, {kind.__name__} / BackendEstimatorV2 ({times['Qiskit']:.2f} s)"
            met.append(report(label, times["ours"] / times["Qiskit"], at_most=3))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
