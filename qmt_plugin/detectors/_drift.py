"""What a few circuits say of how a detector has changed since it was calibrated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmt_plugin.base._types import RealArray
from qmt_plugin.operators._linalg import tensor
from qmt_plugin.uncertainty._allowances import hedged
from qmt_plugin.uncertainty._sources import CHECKS, ErrorSource, Role

# What a further chance of reading 0 as 1, and 1 as 0, does to the chances of the two outcomes.
_MISREADINGS = np.array([[[-1.0, 0], [1, 0]], [[0, 1], [0, -1]]])


@dataclass(frozen=True, eq=False)
class Drift:
    """The change of one qubit's misread rates, which every basis shares.

    Attributes:
        rises: The further chance of reading 0 as 1, and of reading 1 as 0.
        errors: Their standard errors from the check's shots, and then from the calibration's.
    """

    rises: RealArray
    errors: RealArray

    @cached_property
    def source(self) -> ErrorSource:
        """The check, with a mode for the change and one for each error."""
        return ErrorSource((self.rises, self.errors), np.repeat(list(Role)[CHECKS], [1, 2, 2]))

    def flips(self, place: int, width: int) -> RealArray:
        """Return what each mode adds to the chances of a block's outcomes, as matrices."""
        modes = np.tensordot(np.vstack([self.rises, *map(np.diag, self.errors)]), _MISREADINGS, 1)
        return np.array(
            [tensor([np.eye(2**place), mode, np.eye(2 ** (width - 1 - place))]) for mode in modes]
        )


@dataclass(frozen=True, eq=False)
class FreshCounts:
    """What a round saw of one qubit, as counts of two outcomes for two probes that differ most.

    Attributes:
        then: What the calibration held before it.
        now: What the round gave.
        is_pooled: Whether the calibration has taken those in, and not just been checked.
    """

    then: RealArray
    now: RealArray
    is_pooled: bool


class DriftTracker:
    """How one qubit's rates in a state's shots differ from those in its calibration.

    A round with the share ``w`` of the shots so far, and ``c`` of the calibration, takes that
    difference ``d`` to ``(1 - w) d + (w - c) (now - then)``. It stays zero where both grow in step.
    """

    def __init__(self) -> None:
        self._rises, self._own_variances, self._shared_errors = np.zeros((3, 2))

    def add(self, fresh: FreshCounts, share: float) -> None:
        """Count a round with this share of the state's shots so far."""
        then, now = (counts.sum(axis=1) for counts in (fresh.then, fresh.now))
        weights = share - fresh.is_pooled * now / (now + then)
        # A chance of reading 1 rises with misread zeros, and falls with misread ones.
        slopes = np.linalg.pinv(fresh.then / then[:, None] * [1, -1]) * weights
        spreads = hedged(fresh.then + fresh.now).prod(axis=1)
        changes = fresh.now[:, 1] / now - fresh.then[:, 1] / then
        self._rises = (1 - share) * self._rises + slopes @ changes
        self._own_variances = (1 - share) ** 2 * self._own_variances + slopes**2 @ (spreads / now)
        self._shared_errors = (1 - share) * self._shared_errors + np.sqrt(
            slopes**2 @ (spreads / then)
        )

    @property
    def drift(self) -> Drift:
        """That difference so far."""
        return Drift(self._rises, np.array([np.sqrt(self._own_variances), self._shared_errors]))
