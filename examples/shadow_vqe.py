"""A VQE whose estimator is swapped, in one line, for calibrated shadows on a noisy readout."""

import numpy as np
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError

from qmt_plugin.qiskit import ShadowEstimator

hamiltonian = SparsePauliOp(["ZZ", "XI", "IX", "IZ"], [-1.0, -0.8, -0.8, 0.3])
ansatz = real_amplitudes(2, reps=1)

noise = NoiseModel(basis_gates=["u", "ry", "cx"])
noise.add_all_qubit_readout_error(ReadoutError([[0.95, 0.05], [0.12, 0.88]]))
backend = AerSimulator(noise_model=noise)


def vqe(estimator, sweeps=4):
    """Minimise one angle at a time: the energy is a sinusoid in each, fixed by three points."""
    angles = np.full(ansatz.num_parameters, 0.5)
    for direction in np.tile(np.eye(len(angles)), (sweeps, 1)):
        trials = angles + np.outer([0, np.pi / 2, -np.pi / 2], direction)
        here, ahead, behind = estimator.run([(ansatz, hamiltonian, trials)]).result()[0].data.evs
        angles -= direction * (np.pi / 2 + np.arctan2(2 * here - ahead - behind, ahead - behind))
    return estimator.run([(ansatz, hamiltonian, angles)]).result()[0].data


estimators = {
    "statevector": StatevectorEstimator(),
    "plain shadows": ShadowEstimator(backend, calibration=False, seed=1),
    "calibrated shadows": ShadowEstimator(backend, calibration_shots=10_000, seed=1),
}
print(f"{'ground state':<20}{np.linalg.eigvalsh(hamiltonian.to_matrix())[0]:.3f}")
for name, estimator in estimators.items():
    found = vqe(estimator)
    print(f"{name:<20}{found.evs:.3f} ± {found.stds:.3f}")
