"""Confidence intervals for functions of a POVM."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qmt_plugin.base._checks import MAX_SAMPLES, fraction, generator, require_room, whole_number
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._parallel import run_tasks
from qmt_plugin.base._types import ComplexArray, RealArray, Seed
from qmt_plugin.operators._linalg import spectral_norms
from qmt_plugin.operators._newton import nearest_effects
from qmt_plugin.operators._povm import POVM
from qmt_plugin.tomography._unconstrained import UnconstrainedFit
from qmt_plugin.uncertainty._allowances import GAP_SCALES
from qmt_plugin.uncertainty._interval import Interval, finite_value, normal_interval, size_interval

Quantity: TypeAlias = Callable[[ComplexArray], Any]

_SAMPLES_PER_TASK = 50
_CANDIDATE_SIZES = 11
_MAX_MIXING = 0.05
_KINK_SAMPLES = 5


class Bootstrap:
    """Samples of the unconstrained fit's shot noise, which all intervals of one call share."""

    def __init__(
        self, unconstrained: UnconstrainedFit, confidence: float, samples: int, seed: Seed
    ) -> None:
        self._confidence = fraction(confidence, "confidence")
        samples = whole_number(samples, "samples", minimum=20, maximum=MAX_SAMPLES)
        require_room((samples, unconstrained.effects.size), "The samples", "Take fewer samples.")
        starts = range(0, samples, _SAMPLES_PER_TASK)
        sizes = [min(_SAMPLES_PER_TASK, samples - start) for start in starts]
        tasks = list(zip(sizes, generator(seed).spawn(len(sizes)), strict=True))
        self._effects = unconstrained.effects
        self._noise = run_tasks(lambda task: unconstrained.noise(*task), tasks, "Resampling")

    def linear(self, quantity: Quantity) -> Interval:
        """Return the interval of a linear function of stacks of effects."""
        errors = np.concatenate([quantity(noise) for noise in self._noise])
        return normal_interval(quantity(self._effects), errors, self._confidence)

    def smooth(self, function: Callable[[POVM], ArrayLike], labels: tuple[str, ...]) -> Interval:
        """Return the interval of a user's function, which only ever sees physical POVMs."""

        def evaluate(effects: ComplexArray) -> NDArray[Any]:
            return finite_value(function(POVM._trusted(effects.copy(), labels)))

        world = nearest_effects(self._effects, trace_weight=0.0)
        estimate, truth = _continued(evaluate, self._effects), evaluate(world)
        errors = self._over_samples(lambda noise: _continued(evaluate, world + noise)) - truth
        interval = normal_interval(estimate - errors.mean(axis=0), errors, self._confidence)
        # A smooth function continues alike from any depth. A fidelity at the boundary does not.
        nearby = world + self._noise[0][:_KINK_SAMPLES]
        gaps = [_continued(evaluate, x) - _continued(evaluate, x, _MAX_MIXING / 50) for x in nearby]
        kink = np.sqrt(np.mean(np.abs(gaps) ** 2, axis=0))
        if (kink > errors.std(axis=0) / 2 + 1e-9 * np.abs(estimate)).any():
            warn(
                "The function is not smooth at the edge of the physical set, where this POVM lies. "
                "Its interval is widened, and is only a rough guide."
            )
        return replace(interval, low=interval.low - kink, high=interval.high + kink)

    def size(
        self, deviation: Quantity, norm: Callable[[NDArray[Any]], Any], *, ties: bool = False
    ) -> Interval:
        """Return the interval of ``norm(deviation(effects))``, also where that is near zero.

        Args:
            deviation: A smooth function of the effects.
            norm: Its norm.
            ties: Whether the norm is a maximum. Noise inflates one most when several candidates
                tie, and the estimate shows only roughly how close they are.
        """
        if len(self._noise) * _SAMPLES_PER_TASK * (1 - self._confidence) < 2:
            raise InputError(
                f"A confidence of {self._confidence} lies beyond what the samples show. Give "
                f"samples={int(np.ceil(10 / (1 - self._confidence)))} or more."
            )
        effects, centre = self._effects, deviation(self._effects)
        shifts = self._over_samples(lambda noise: deviation(effects + noise) - centre)
        observed = float(norm(centre))
        reach = 1.5 * max(float(norm(shift)) for shift in shifts[:_SAMPLES_PER_TASK])
        sizes = np.linspace(max(0.0, observed - reach), observed + reach, _CANDIDATE_SIZES)
        direction = centre / observed if observed else shifts[0] / max(norm(shifts[0]), 1e-300)

        def simulate(gap_scale: float) -> RealArray:
            """Return each candidate's apparent size, with all gaps within it scaled."""
            truths = [gap_scale * size * direction for size in sizes]
            parts = run_tasks(
                lambda part: [[norm(truth + shift) for truth in truths] for shift in part],
                np.array_split(shifts, len(self._noise)),
                "Bootstrap",
            )
            return np.concatenate(parts) + (1 - gap_scale) * sizes

        inflated, plain = map(simulate, GAP_SCALES) if ties else [simulate(1.0)] * 2
        return size_interval(observed, sizes, inflated, plain, self._confidence)

    def _over_samples(self, quantity: Quantity) -> NDArray[Any]:
        parts = run_tasks(lambda part: np.array([*map(quantity, part)]), self._noise, "Bootstrap")
        return np.concatenate(parts)


def _continued(
    evaluate: Quantity, matrices: ComplexArray, max_mixing: float = _MAX_MIXING
) -> NDArray[Any]:
    """Continue a function of POVMs in a straight line to matrices outside the physical set."""
    if np.linalg.eigvalsh(matrices).min() >= 0:
        return evaluate(matrices)
    nearest = nearest_effects(matrices, trace_weight=0.0)
    outward = matrices - nearest
    # Mixing in a blind detector makes room for a step in the outward direction.
    needed = len(matrices) * max(float(spectral_norms(outward).max()), 1e-12)
    mixing = min(needed, max_mixing)
    inner = (1 - mixing) * nearest + mixing * np.eye(matrices.shape[1]) / len(matrices)
    step = mixing / needed
    return evaluate(nearest) + (evaluate(inner + step * outward) - evaluate(inner)) / step
