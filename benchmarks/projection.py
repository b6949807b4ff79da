"""Projected least squares against one batched eigendecomposition, CVXPY and Dykstra's method."""

import sys
from functools import partial

import cvxpy as cp
import numpy as np
from _detectors import noisy_basis_data
from _timing import best_times, note, report
from threadpoolctl import threadpool_limits

import qmt_plugin as qmt


def cvxpy_projection(raw):
    """Solve the Frobenius projection with SCS at its default, much looser, accuracy."""
    dim = raw.shape[1]
    effects = [cp.Variable((dim, dim), hermitian=True) for _ in raw]
    cost = sum(cp.sum_squares(effect - matrix) for effect, matrix in zip(effects, raw, strict=True))
    constraints = [sum(effects) == np.eye(dim), *(effect >> 0 for effect in effects)]
    cp.Problem(cp.Minimize(cost), constraints).solve(cp.SCS)
    return np.array([effect.value for effect in effects])


def dykstra(raw, optimum, accuracy):
    """Alternate between the two constraints, stopping as early as knowing the answer allows."""
    effects, correction = raw, np.zeros_like(raw)
    while np.linalg.norm(effects - optimum) > accuracy:
        shifted = effects + correction
        values, vectors = np.linalg.eigh(shifted)
        positive = (vectors * np.maximum(values, 0)[:, None]) @ vectors.conj().swapaxes(1, 2)
        correction = shifted - positive
        effects = positive + (np.eye(raw.shape[1]) - positive.sum(axis=0)) / len(raw)
    return effects


def fit(probes, counts):
    return qmt.reconstruct(qmt.TomographyData(probes, counts))


def main() -> bool:
    _, data = noisy_basis_data(6)
    tasks = {
        "eigh": partial(np.linalg.eigh, qmt.reconstruct(data).raw),
        "fit": lambda: fit(qmt.probes.pauli(6), data.counts),
    }
    # Not in turns: after eigh, BLAS's idle threads spin for a while, and would take a core.
    threaded = {name: best_times({name: task}, repeats=15)[name] for name, task in tasks.items()}
    with threadpool_limits(1):
        serial = best_times(tasks, repeats=7)
    # BLAS threads can slow eigh down, which must not flatter the ratio.
    eigh = min(threaded["eigh"], serial["eigh"])
    note(f"6 qubits: counts to POVM {threaded['fit']:.3f} s, one batched eigh {eigh:.3f} s")
    met = [
        report("  fit / eigh, all cores", threaded["fit"] / eigh, at_most=5),
        report("  fit / eigh, one core", serial["fit"] / eigh, at_most=15),
    ]

    smaller = noisy_basis_data(5)[1]
    time = best_times({"fit": lambda: fit(qmt.probes.pauli(5), smaller.counts)}, repeats=7)["fit"]
    report("  time at 6 qubits / at 5, with 12 times the counts", threaded["fit"] / time)

    raw = qmt.reconstruct(smaller).raw
    ours = partial(qmt.project, raw, "frobenius")
    optimum = ours().effects
    with threadpool_limits(1):
        peers = {f"Dykstra to {one:g}": partial(dykstra, raw, optimum, one) for one in (1e-9, 1e-3)}
        default = partial(qmt.project, raw)
        times = best_times({"ours": ours, "our default": default, **peers}, repeats=5)
        answers = []
        times |= best_times({"CVXPY": lambda: answers.append(cvxpy_projection(raw))}, repeats=1)
    note("5 qubits, one core:", ", ".join(f"{name} {time:.3f} s" for name, time in times.items()))
    note(f"  CVXPY ends {np.linalg.norm(answers[0] - optimum):.0e} from our answer")
    met.append(report("  CVXPY / ours", times["CVXPY"] / times["ours"], at_least=100))
    for name, least in zip(peers, (5, None), strict=True):
        met.append(report(f"  {name} / ours", times[name] / times["ours"], at_least=least))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
