"""Superpositions of coherent states that stand in for other probes."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.base._checks import frozen, generator, require_room, whole_number
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import ComplexArray, RealArray, Seed
from qmt_plugin.operators._batched_bfgs import descend
from qmt_plugin.operators._linalg import complex_normal
from qmt_plugin.probes._coherent import MAX_LOSS, coherent, gram, normalised, superposed
from qmt_plugin.probes._probe_set import ProbeSet

# Without this cost on Σ|c|², terms merge and cancel with coefficients that no bench could set.
_RIDGE = 1e-7
_SCOUTING_STEPS_PER_TERM = 15
_FINALISTS = 4
_FINAL_STEPS_PER_TERM = 100


@dataclass(frozen=True, eq=False, repr=False)
class CoherentFit:
    """For each target, the normalised state ``Σ_k coefficients[i, k] |alphas[i, k]>``.

    Attributes:
        targets: The states that were asked for.
        alphas: The complex amplitudes, of shape ``(count, terms)``.
        coefficients: The complex coefficients, of the same shape.
        fidelities: Each whole state's fidelity with its target.
        losses: Each state's weight on more photons than the targets have.

    Example:
        >>> fit = qmt.probes.fit_coherent([[0, 1, 0, 0]], terms=2, seed=1)  # One photon.
        >>> fit.alphas.shape
        (1, 2)
        >>> fit.probes().states[0].diagonal().real.round(2)
        array([0., 1., 0., 0.])
    """

    targets: ProbeSet
    alphas: ComplexArray
    coefficients: ComplexArray
    fidelities: RealArray
    losses: RealArray

    def probes(self, dim: int | None = None, *, max_loss: float = MAX_LOSS) -> ProbeSet:
        """Return the fitted states. Reconstruct with these, and not with the targets.

        Args:
            dim: The number of photon numbers to keep. The default is the targets' dimension.
            max_loss: The most weight that the cut-off may drop, as in ``coherent``.
        """
        dim = self.targets.dim if dim is None else dim
        states = coherent(self.alphas, dim, coefficients=self.coefficients, max_loss=max_loss)
        return ProbeSet(states.kets, self.targets.labels)

    def __repr__(self) -> str:
        return (
            f"<CoherentFit: {len(self.alphas)} states of {self.alphas.shape[1]} terms, lowest "
            f"fidelity {self.fidelities.min():.4f}, largest loss {self.losses.max():.2g}>"
        )


def fit_coherent(
    targets: ProbeSet | ArrayLike,
    terms: int,
    *,
    loss_weight: float = 0.01,
    starts: int = 32,
    seed: Seed = None,
) -> CoherentFit:
    r"""Approximate each target by a superposition of coherent states.

    With $u$ the part of the normalised superposition in the targets' space, $w = |u|^2$ and
    $\lambda$ the ``loss_weight``, this minimises $(|u / \sqrt{w} - \psi|^2 + \lambda (1 - w)) / w$
    for each target $\psi$. The search is local, from many starts. The fidelities and losses that
    it reports are exact for the states it returns.

    Args:
        targets: Pure states in the photon-number basis, as a ``ProbeSet`` or kets.
        terms: The number of coherent states in each superposition.
        loss_weight: The cost of weight above the cut-off. 0 gives Eq. 19 of Xiao et al., which a
            state can meet exactly with nearly all its weight there. 1 aims at the best fidelity.
        starts: The number of random starts per target.
        seed: Fixes the starts.

    Example:
        >>> fit = qmt.probes.fit_coherent([[0, 1, 0, 0]], terms=2, seed=1)  # One photon.
        >>> fit.fidelities.round(2)
        array([1.])
    """
    targets = targets if isinstance(targets, ProbeSet) else ProbeSet(targets)
    terms, starts = whole_number(terms, "terms"), whole_number(starts, "starts")
    if not isinstance(loss_weight, Real) or not 0 <= loss_weight < np.inf:
        raise InputError(f"loss_weight is {loss_weight!r}; give a finite number of at least 0.")
    kets = targets.kets
    count, dim = kets.shape
    shape = (count, starts, terms, 24 * terms + 4 * dim)
    require_room(shape, "The search", "Fit fewer targets at a time.")

    def best_of(points: RealArray, steps: int, keep: int) -> RealArray:
        aims = np.repeat(kets, len(points) // count, axis=0)
        points, costs = descend(lambda x, rows: _cost(x, aims[rows], loss_weight), points, steps)
        best = np.argsort(costs.reshape(count, -1), axis=1)[:, :keep, None]
        return np.take_along_axis(points.reshape(count, -1, 4 * terms), best, 1).reshape(
            -1, 4 * terms
        )

    points = _starts(np.repeat(kets, starts, axis=0), terms, generator(seed))
    points = best_of(points, _SCOUTING_STEPS_PER_TERM * terms, _FINALISTS)
    points = best_of(points, _FINAL_STEPS_PER_TERM * terms, 1)
    alphas, coefficients = np.hsplit(points.view(np.complex128), 2)
    coefficients = normalised(alphas, coefficients)
    kept = superposed(alphas, coefficients, dim)
    overlaps = np.vecdot(kets, kept)
    return CoherentFit(
        targets,
        frozen(alphas.copy()),
        frozen(coefficients * np.exp(-1j * np.angle(overlaps))[:, None]),
        frozen(np.minimum(np.abs(overlaps) ** 2, 1)),
        frozen(np.maximum(1 - _squares(kept), 0)),
    )


def _starts(targets: ComplexArray, terms: int, rng: np.random.Generator) -> RealArray:
    """Draw amplitudes near each target's photon number, and give them the best coefficients."""
    count, dim = targets.shape
    photons = np.abs(targets) ** 2 @ np.arange(dim)
    radii = np.sqrt(photons + 0.1)[:, None] * rng.uniform(0.5, 1.2, (count, terms))
    alphas = radii * np.exp(1j * np.angle(complex_normal((count, terms), rng)))
    overlaps = _kets(alphas, dim).conj() @ targets[:, :, None]
    coefficients = np.linalg.solve(gram(alphas) + 1e-3 * np.eye(terms), overlaps)[..., 0]
    return np.hstack([alphas, normalised(alphas, coefficients.astype(complex))]).view(np.float64)


def _cost(
    points: RealArray, targets: ComplexArray, loss_weight: float
) -> tuple[RealArray, RealArray]:
    """Return the cost and its gradient, for rows of amplitudes followed by coefficients."""
    alphas, coefficients = np.hsplit(points.view(np.complex128), 2)
    dim = targets.shape[1]
    kets, overlaps = _kets(alphas, dim), gram(alphas)
    part = np.einsum("mk,mkn->mn", coefficients, kets)
    spread = np.einsum("mkl,ml->mk", overlaps, coefficients)
    kept, whole = _squares(part), np.vecdot(coefficients, spread).real
    aligned = np.vecdot(targets, part) / np.sqrt(kept)
    mismatch = 2 - 2 * np.abs(aligned) + loss_weight
    cost = (mismatch * whole + _RIDGE * _squares(coefficients)) / kept

    # Derivatives by the complex conjugates, which are half the real gradient.
    toward = np.sign(aligned) * whole / kept**1.5
    away = (np.abs(aligned) * whole / kept - cost) / kept
    by_part = away[:, None] * part - toward[:, None] * targets
    by_whole = (mismatch / kept)[:, None]
    by_terms = np.vecdot(kets, by_part[:, None]) + by_whole * spread
    lowered = np.sqrt(np.arange(1, dim)) * by_part[:, 1:]
    raised = np.vecdot(kets[..., :-1], lowered[:, None])
    raised += by_whole * np.einsum("mkl,ml->mk", overlaps, alphas * coefficients)
    by_alphas = coefficients.conj() * raised - alphas * (coefficients.conj() * by_terms).real
    by_coefficients = by_terms + _RIDGE * coefficients / kept[:, None]
    return cost - loss_weight, 2 * np.hstack([by_alphas, by_coefficients]).view(np.float64)


def _kets(alphas: ComplexArray, dim: int) -> ComplexArray:
    """Return cut-off coherent states by recurrence, which is faster than by logarithms."""
    ratios = alphas[..., None] * np.maximum(np.arange(dim), 1) ** -0.5
    ratios[..., 0] = np.exp(-(np.abs(alphas) ** 2) / 2)
    return np.cumprod(ratios, axis=-1, dtype=np.complex128)


def _squares(vectors: ComplexArray) -> RealArray:
    return np.vecdot(vectors, vectors).real
