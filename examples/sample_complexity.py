"""The shots of ``plan_shots``, beside the lower bounds of Zambrano et al. (Theorems 10 and 15).

Those state no constants, so each column is our shots over a bound's growth. One that stays level
grows as slowly as any method can.
"""

import qmt_plugin as qmt

ERROR = 0.01


def shots(probes, outcomes, bound):
    return len(probes) * qmt.plan_shots(probes, outcomes, error=ERROR, bound=bound)


print(f"{'':12}{'Operational, over d³ / ε²':>36}{'Average, over d² L / ε²':>26}")
print(f"{'d':>6}{'L':>6}{'2-design':>12}{'Theorem 3':>12}{'Pauli':>12}{'Theorem 4':>26}")
for qubits in range(1, 6):
    dim = 2**qubits
    design, pauli = qmt.probes.mub(dim), qmt.probes.pauli(qubits)
    for outcomes in sorted({2, dim}):
        plans = (design, "fixed-shot"), (design, "theorem-3"), (pauli, "fixed-shot")
        ratios = [shots(probes, outcomes, bound) * ERROR**2 / dim**3 for probes, bound in plans]
        average = shots(design, outcomes, "theorem-4") * ERROR**2 / dim**2 / outcomes
        print(f"{dim:6}{outcomes:6}", *(f"{ratio:11.1f}" for ratio in ratios), f"{average:25.1f}")
