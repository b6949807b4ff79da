"""Certification against the paper's three programs in CVXPY, and a whole four-qubit run."""

import sys
import time
import warnings

import cvxpy as cp
import numpy as np
from _timing import note, report
from threadpoolctl import threadpool_limits

import qmt_plugin as qmt

NOISELESS = 10**15


def cvxpy_step(data, direction, solver):
    """Build and solve the fit, the minimum and the maximum, at the solver's default accuracy."""
    dim, rows = data.probes.dim, data.probes.states.conj().reshape(len(data.probes), -1)
    effects = [cp.Variable((dim, dim), hermitian=True) for _ in direction]
    stack = cp.vstack([cp.vec(effect, order="C") for effect in effects])
    born = cp.real(rows @ stack.T)
    povm = [sum(effects) == np.eye(dim), *(effect >> 0 for effect in effects)]
    misfit = cp.sum_squares(born - data.counts / data.shots[:, None])
    cp.Problem(cp.Minimize(misfit), povm).solve(solver)
    f = cp.real(cp.sum(cp.multiply(direction.conj().reshape(len(effects), -1), stack)))
    fitted = [*povm, born == born.value]
    return [cp.Problem(goal(f), fitted).solve(solver) for goal in (cp.Minimize, cp.Maximize)]


def cvxpy_run(data, solver):
    """Return the seconds that all steps take, and how many ended in a failed solve."""
    direction = qmt.povms.random(8, 8, seed=2).effects
    start, failed = time.process_time(), 0
    for count in range(1, len(data.probes) + 1):
        step = qmt.TomographyData(data.probes.subset(range(count)), data.counts[:count])
        try:
            failed += not np.isfinite(cvxpy_step(step, direction, solver)).all()
        except cp.SolverError:
            failed += 1
    return time.process_time() - start, failed


def against_cvxpy(shots) -> bool:
    detector = qmt.SimulatedDetector(qmt.povms.random(8, 8, rank=1, seed=1))
    experiment = qmt.CompressiveTomography(dim=8)
    experiment.run(detector, shots=shots, max_probes=1)
    start = time.process_time()
    result = experiment.run(detector, shots=shots, seed=1)
    ours = time.process_time() - start
    note(f"d = 8, {shots:.0e} shots, {result.num_probes} steps: ours {ours:.2f} s")
    met = [result.certified]
    for solver in (cp.CLARABEL, cp.SCS):
        theirs, failed = cvxpy_run(result.data, solver)
        label = f"  {solver} ({theirs:.1f} s, {failed} steps failed) / ours"
        met.append(report(label, theirs / ours, at_least=10))
    return all(met)


def four_qubits() -> bool:
    truth = qmt.povms.random(16, 16, rank=1, seed=1)
    start = time.process_time()
    result = qmt.CompressiveTomography(dim=16).run(
        qmt.SimulatedDetector(truth), shots=NOISELESS, seed=1, batch_size=4
    )
    minutes, error = (time.process_time() - start) / 60, qmt.distance(result.povm, truth)
    verdict = "certified" if result.certified else "NOT certified"
    note(f"4 qubits, batches of 4: {verdict}, {error:.0e} from the truth")
    met = [
        report("  probes", result.num_probes, at_most=99),
        report("  minutes on one core", minutes, at_most=10),
    ]
    return result.certified and all(met)


def main() -> bool:
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    with threadpool_limits(1):
        return all([against_cvxpy(NOISELESS), against_cvxpy(10**4), four_qubits()])


if __name__ == "__main__":
    sys.exit(not main())
