"""All that an error bar holds beyond the scatter of the shots and the first-order error of a fit.

There are four causes, each with one rule: outcomes that did not occur, a scatter that is known from
few draws, a bias that the data only hint at, and strings that no shot measured. The constants at
the end belong to estimators of second order, for which no formula is known.
"""

from typing import Any

import numpy as np

from qmt_plugin.base._types import IntArray, RealArray

# Outcomes that did not occur.
#
# An outcome that occurred k times has the variance k + UNSEEN, after Agresti and Coull (Am. Stat.
# 52, 119). They add 2 and move the estimate, which here stays unbiased. Then 1.5 is the least
# half-integer with which 95% intervals cover that often, on average over expected counts up to 20.
UNSEEN = 1.5


def hedged(counts: Any) -> RealArray:
    """Return the chances of outcomes ``(..., outcomes)`` that a variance is to be worked out with.

    Two outcomes each gain ``UNSEEN`` counts. More share that gain, as no one of them moves more.
    """
    more = np.asarray(counts + 2 * UNSEEN / counts.shape[-1], dtype=float)
    return more / more.sum(axis=-1, keepdims=True)


def unseen(jump: Any) -> Any:
    """Return the variance from an outcome that did not occur, and moves a value by ``jump``."""
    return UNSEEN * jump**2


def variances_if_equal(chances: RealArray, variances: RealArray) -> RealArray:
    """Return the variances of estimates of one chance, along the first axis, for a test of that.

    A rare outcome that was seen too seldom has too small an error bar, by the same luck. Such an
    estimate gets the variance of the pooled chance, as in the score test (Wilson, JASA 22, 209).
    """
    chances, variances = chances.clip(0), variances.clip(1e-300)
    # This solves variance = chance / shots + UNSEEN / shots².
    shots = (chances + np.sqrt(chances**2 + 4 * UNSEEN * variances)) / (2 * variances)
    pooled = np.sum(chances * shots, axis=0) / shots.sum(axis=0)
    return variances + (pooled - chances).clip(0) / shots


def unseen_in_sum(jump: Any, together: Any, scatter: Any) -> Any:
    """Return ``unseen`` for a sum, whose terms one rare outcome may move ``together``.

    The ``scatter`` stands for ``scatter / jump²`` flips that did occur. They show what a flip looks
    like, so the larger move counts with the Poisson chance of seeing none.
    """
    chance = np.exp(-scatter / np.maximum(jump**2, 1e-300)) * (jump > 0)
    return unseen(jump + np.maximum(together - jump, 0) * chance)


# A scatter that is known from few draws.


def shared_draws(deviations: RealArray, counts: Any, draws: IntArray) -> tuple[Any, RealArray]:
    """Return by how much shots that share their random flips raise the variance of a sum.

    Args:
        deviations: Each outcome's part in the sum less its mean, of shape ``(outcomes, ...)``.
        counts: How often each occurred.
        draws: The draw of flips under which it did.

    Returns:
        That excess over the variance of independent shots, and the sum of each draw.
    """
    from scipy.sparse import csr_array

    members = csr_array((np.broadcast_to(counts, len(draws)) * 1.0, (draws, np.arange(len(draws)))))
    sums, squares = members @ deviations, members @ deviations**2
    # Draws that hold little of the variance count for less (Satterthwaite, Biom. Bull. 2, 110).
    drawn = squares.sum(axis=0) ** 2 / np.maximum(np.sum(squares**2, axis=0), 1e-300)
    between = np.sum(sums**2, axis=0) * drawn / np.maximum(drawn - 1, 1)
    # A few draws can agree by luck, and the shots' own noise is there whatever they do.
    excess = np.maximum(between - squares.sum(axis=0), 0) * (drawn >= 2)
    return excess * student(drawn), sums


def hidden_by_mean(variance: Any, draws: Any) -> Any:
    """Return the part of a mean's variance that its draws cannot show, each with this ``variance``.

    The mean takes one draw's worth out of their scatter, and so all of it if there is no other.
    """
    return variance / np.maximum(draws, 1) ** 2


def student(draws: Any) -> Any:
    """Return the variance of Student's t for a scatter of so many draws, kept finite below 4."""
    return np.maximum(draws - 1, 1) / np.maximum(draws - 3, 1)


# A bias that the data only hint at, such as a faint tilt or a drift.
_LEVEL = 0.05


def beyond_noise(square: Any, noise: Any, components: int = 1, tests: int = 1) -> Any:
    """Return the part of a squared bias that noise alone gives in only 5% of cases.

    Args:
        square: The sum of the squares of its ``components``, as they were measured.
        noise: The variance of one of them.
        components: The degrees of freedom of that χ².
        tests: How many such biases share those 5%, as a qubit's three bases do.
    """
    from scipy.special import chdtri

    return np.maximum(square - chdtri(components, _LEVEL / tests) * noise, 0)


def beyond_floor(square: Any, noise: Any, tests: int = 1) -> Any:
    """Return what a tilt adds to an error bar that holds one variance of its noise already.

    Its two components add two such variances to their measured square, so taking three off leaves
    the sum unbiased. The tail of that χ² falls as ``exp(-x / 2)``, so with ``2 ln(tests)`` more,
    noise adds no more to many tests than to one.
    """
    return np.maximum(square - (3 + 2 * np.log(tests)) * noise, 0)


# The chance that noise alone passes for a gauge. One can put a precision out of reach.
GAUGE_ALARM = 1e-3

# Strings that no shot measured.
#
# Such a term counts with the square of the most that it can be. Random settings leave very many
# out, and then they are taken to resemble the measured ones, but for this many: by the rule of
# three, so many can be unlike all that were seen, at 95% confidence.
UNLIKE_THE_REST = 3

# Estimators of second order. Each constant was set by the coverage of simulated experiments.
#
# In a purity, the square of a string of weight w is about 2^-w in a random state, and 1 with that
# chance in a stabiliser state. This power of 2^-w covers both.
SURVIVAL_POWER = 0.75
# Correlations whose squares sum to this much show which of the two kinds a state is.
TELLING_SQUARES = 0.25
# Uniform random axes have a rarity of 9/5, and a few hundred of them stay below this.
LOPSIDED_RARITY = 2.2
# A large string is found by so many shots near its axes.
ENOUGH_HITS = 5
# The gaps between eigenvalues, in error bars, with which a bootstrap covers ties and clear winners.
GAP_SCALES = (0.65, 1.8)
# A photon counter's entry near 0 gains so many standard errors of an entry whose neighbours are
# known, and its one-sided interval so many mean errors of the refits.
COUNTER_FLOOR, COUNTER_ONE_SIDED = 2.0, 1.5
