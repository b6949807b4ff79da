"""Table 1 of Xiao et al., Automatica 141, 110296 (2022): probes for a 4-level detector."""

import numpy as np

import qmt_plugin as qmt

DIM = 4
PAPER = [
    ("SIC", 304, 5**0.5),
    ("MUB", 304, 5**0.5),
    ("Cube", 400, 3),
    ("GPB", 640, 6.2027),
    ("Random pure", 629.16, 2.39),
    ("1-coherent SIC", 2.48e4, 307.11),
    ("1-coherent MUB", 2.46e3, 82.37),
    ("1-coherent random", 9.81e3, 26.03),
    ("2-coherent SIC", 400.61, 3.44),
    ("2-coherent MUB", 470.67, 3.27),
    ("2-coherent random", 607.35, 5.48),
    ("3-coherent SIC", 352.82, 2.79),
    ("3-coherent MUB", 364.01, 2.60),
    ("3-coherent random", 532.85, 4.95),
]
NOTES = """
Random rows are means over {draws} sets. "Cube" is the paper's name for Pauli products.
Row 5: the paper's condition number is not reproduced, although its factor is.
Rows 6 to 14 depend on which SIC and MUB are meant, and on how random terms are drawn; here
amplitudes are uniform in |Re|, |Im| < 1.5 with Gaussian coefficients. As in the paper they are
scored on 4 levels. "Loss" is the most weight that a fitted probe has above those: a real
detector would respond to it."""
DRAWS = 300

rng = np.random.default_rng(1)
sic, mub = qmt.probes.sic(DIM), qmt.probes.mub(DIM)


def random_superpositions(terms):
    alphas = rng.uniform(-1.5, 1.5, (32, terms, 2)) @ [1, 1j]
    coefficients = rng.normal(size=(32, terms, 2)) @ [1, 1j]
    return qmt.probes.coherent(alphas, DIM, coefficients=coefficients, max_loss=1)


rows = [([probes], "") for probes in (sic, mub, qmt.probes.pauli(2), qmt.probes.gpb(DIM))]
rows.append(([qmt.probes.haar(DIM, 32, seed=rng) for _ in range(DRAWS)], ""))
for terms in (1, 2, 3):
    for targets in (sic, mub):
        fit = qmt.probes.fit_coherent(targets, terms, loss_weight=0, starts=100, seed=rng)
        rows.append(([fit.probes(max_loss=1)], f"{fit.losses.max():.2f}"))
    rows.append(([random_superpositions(terms) for _ in range(DRAWS)], ""))

print(f"{'':22}{'M':>3}{'MSE factor':>12}{'paper':>10}{'condition':>12}{'paper':>9}{'loss':>7}")
for number, ((name, factor, condition), (sets, loss)) in enumerate(
    zip(PAPER, rows, strict=True), 1
):
    ours = np.mean([(probes.mse_factor, probes.condition_number) for probes in sets], axis=0)
    print(
        f"{number:>2}  {name:18}{len(sets[0]):>3}{ours[0]:>12.1f}{factor:>10.1f}"
        f"{ours[1]:>12.3f}{condition:>9.3f}{loss:>7}"
    )
print(NOTES.format(draws=DRAWS))
