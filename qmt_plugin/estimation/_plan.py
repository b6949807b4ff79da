"""The circuits of one round, and the random flips that they draw."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from qmt_plugin.base._types import Bits, Group, IntArray, RealArray
from qmt_plugin.estimation._masks import Masks
from qmt_plugin.estimation._shots import StateShots
from qmt_plugin.preparation._excitations import Excitations
from qmt_plugin.probes._bell_bases import are_paired, partners_of
from qmt_plugin.probes._twirling import balanced_flips, flips_per_draw, twirl_variants

# Rows share a set of four up to so many shots, whose noise is far above what the set leaves.
_SHOTS_PER_SET = 256


@dataclass(frozen=True, eq=False)
class Plan:
    """Rows of shots, in the order of their variants.

    Attributes:
        variants: The row of parameter values that each prepares.
        settings: The basis of each qubit.
        shots: Those of each row.
        twirl_flips: 0, or the sense of a flip before the readout. Unread qubits come last.
        start_flips: The qubits that are flipped before the state's circuit.
        draws: A number that a row shares with those that drew the same flips.
        twirl_variants: Those of a full twirl, which also tell who is turned about Z.
        reading_variants: The same for the readings that steer the state's circuit.
        masks: The errors that those make on purpose.
    """

    variants: IntArray
    settings: Bits
    shots: IntArray
    twirl_flips: IntArray | None = None
    start_flips: Excitations | None = None
    draws: IntArray | None = None
    twirl_variants: Bits | None = None
    reading_variants: Bits | None = None
    masks: Masks | None = None

    @property
    def starts(self) -> IntArray:
        """Where each run of rows with the same variant and setting begins."""
        keys = np.column_stack([self.variants, self.settings])
        return np.flatnonzero(np.diff(keys, axis=0, prepend=-1).any(axis=1))

    def cut(self, parts: IntArray | int) -> Self:
        """Return it with each row cut into so many equal ones."""
        rows = np.repeat(np.arange(len(self.shots)), parts)
        names = "twirl_flips", "draws", "twirl_variants", "reading_variants", "masks"
        drawn = {name: array[rows] for name in names if (array := getattr(self, name)) is not None}
        shots = (self.shots // parts)[rows]
        return type(self)(self.variants[rows], self.settings[rows], shots, **drawn)

    def shots_of(self, outcomes: Bits) -> dict[int, StateShots]:
        """Undo the twirl in the outcomes of all rows, and return each variant's shots."""
        if self.twirl_flips is not None:
            flipped = self.twirl_flips[:, : outcomes.shape[1]] > 0
            outcomes = outcomes ^ np.repeat(flipped, self.shots, axis=0)
        variants, starts = np.unique(self.variants, return_index=True)
        edges, places = np.append(starts, len(self.shots)), np.append(0, np.cumsum(self.shots))
        found, flips = {}, self.start_flips
        for variant, start, end in zip(variants.tolist(), edges, edges[1:], strict=False):
            found[variant] = StateShots(
                self.settings[start:end],
                self.shots[start:end],
                outcomes[places[start] : places[end]],
                None if self.draws is None else self.draws[start:end],
                flips and replace(flips, flips=flips.flips[start:end]),
                masks=self.masks and self.masks[start:end],
            )
        return found


class Randomisation(Protocol):
    """Something that a plan's circuits do at random, and that the analysis takes back out."""

    def applied(self, plan: Plan, rng: np.random.Generator) -> Plan:
        """Return the plan with a draw of it."""


@dataclass(frozen=True)
class IndependentTwirl:
    """Each row flips each of so many qubits by a coin of its own."""

    width: int

    def applied(self, plan: Plan, rng: np.random.Generator) -> Plan:
        """Return the plan with a draw of it."""
        flips: Any = rng.integers(2, size=(len(plan.shots), self.width), dtype=plan.settings.dtype)
        return replace(plan, twirl_flips=flips, draws=np.arange(len(flips)))


@dataclass(frozen=True)
class BalancedTwirl:
    """Each row is cut into sets, in which each of so many qubits is flipped half of the time."""

    width: int

    def applied(self, plan: Plan, rng: np.random.Generator) -> Plan:
        """Return the plan with a draw of it."""
        drawn = [balanced_flips(self.width, rng) for _ in plan.shots]
        flips, sets = map(np.concatenate, zip(*drawn, strict=True))
        origins = np.arange(len(flips)) // flips_per_draw(self.width)
        plan = plan.cut(flips_per_draw(self.width))
        return replace(plan, twirl_flips=flips, draws=origins * (sets.max() + 1) + sets)


@dataclass(frozen=True)
class FullTwirl:
    """Each row is cut into a set of four, which also turns the qubits that are read about Z.

    The ``readings`` that steer a circuit each count as one more qubit that is read.
    """

    read: int
    spectators: int
    readings: int = 0

    def applied(self, plan: Plan, rng: np.random.Generator) -> Plan:
        """Return the plan with a draw of it. Equal rows that follow each other share arrays."""
        starts, count = plan.starts, len(plan.shots)
        places = np.arange(count) - starts.repeat(np.diff(starts, append=count))
        # A set with pairs becomes four sets.
        most = _SHOTS_PER_SET * np.where(are_paired(plan.settings).any(axis=1), 4, 1)
        places, turns = np.divmod(places, np.maximum(1, most // int(plan.shots.max())))
        sets = twirl_variants(self.readings + self.read, self.spectators, places[turns == 0], rng)
        rows = 4 * (np.cumsum(turns == 0) - 1)[:, None] + np.arange(4)
        midway, last = np.hsplit(sets[rows.ravel()], [self.readings])
        flips: Any = last & 1
        plan = replace(plan.cut(4), twirl_flips=flips, twirl_variants=last)
        return replace(plan, reading_variants=midway) if self.readings else plan


@dataclass(frozen=True)
class PairTwirl:
    """After a full twirl, each row with pairs is cut into four, to give each pair all 16 variants.

    An error of the gates between them is then a Pauli error exactly, and not just on average.
    """

    def applied(self, plan: Plan, rng: np.random.Generator) -> Plan:
        """Return the plan with the flips that those variants leave on the bits."""
        parts = np.where(are_paired(plan.settings).any(axis=1), 4, 1)
        plan, width = plan.cut(parts), plan.settings.shape[1]
        assert plan.twirl_variants is not None
        turns = np.arange(len(plan.shots)) - (np.cumsum(parts) - parts).repeat(parts)
        partners, variants = partners_of(plan.settings), plan.twirl_variants.copy()
        pair_variants = variants[:, :width]
        pair_variants ^= (turns[:, None] * (partners < np.arange(width))).astype(np.uint8)
        # A paired bit reads X on its own qubit, and Z on the partner.
        flips: Any = variants & 1
        flips[:, :width] = np.take_along_axis(pair_variants, partners, 1) & 1 ^ (
            pair_variants >> 1
        ) * are_paired(plan.settings)
        return replace(plan, twirl_flips=flips, twirl_variants=variants)


@dataclass(frozen=True, eq=False)
class StratifiedMasks:
    """Each row gets a mask. The ``chances`` of each reading's errors decide only the cost."""

    chances: RealArray

    def applied(self, plan: Plan, rng: np.random.Generator) -> Plan:
        """Return the plan with a draw of it."""
        rows = np.diff(plan.starts, append=len(plan.shots))
        return replace(plan, masks=Masks.stratified(self.chances, rows, plan.shots.max(), rng))


@dataclass(frozen=True)
class StartFlips:
    """The flips that undo the initial excitation, drawn for each row or for each shot."""

    qubits: Group
    per_shot: bool

    def applied(self, plan: Plan, rng: np.random.Generator) -> Plan:
        """Return the plan with a draw of it."""
        plan = (
            plan.cut(plan.shots)
            if self.per_shot
            else replace(plan, draws=np.arange(len(plan.shots)))
        )
        return replace(plan, start_flips=Excitations.drawn(self.qubits, len(plan.shots), rng))
