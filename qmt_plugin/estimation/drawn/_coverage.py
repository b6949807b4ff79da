"""Whether the shots say anything about each term of an observable."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import RealArray
from qmt_plugin.detectors._local_povm import LocalPOVM
from qmt_plugin.estimation.drawn._records import Records, packed
from qmt_plugin.estimation.drawn._terms import Terms
from qmt_plugin.operators._observables import PauliSum

_FALSE_ALARMS = 1e-6


def informative_shots(terms: Terms, records: Records) -> tuple[RealArray, RealArray]:
    """Count the shots that measured each term, and give a setting's chance to, or NaN.

    The terms must be over ``JointPOVM.singles``.

    Raises:
        InputError: If a term is out of reach, or the bases do not follow their probabilities.
    """
    from qmt_plugin.estimation.drawn._bit_kernels import joint_counts

    local_povms = [joint_povm.local_povms[0] for joint_povm in terms.joint_povms]
    for local_povm, paulis in zip(local_povms, terms.paulis, strict=True):
        local_povm.require_reachable(paulis)
    tables, chances = zip(*map(informative, local_povms), strict=True)
    settings = records.codes[:, :, 0]
    masks = [
        _where(table, settings[joint_povm.members[0]])
        for joint_povm, table in zip(terms.joint_povms, terms.used(tables), strict=True)
    ]
    masks.append(packed(np.ones((1, records.units), dtype=bool)))
    hits = joint_counts(np.vstack(masks), terms.factors[..., None].copy())[:, 0]
    expected = np.concatenate([*terms.used(chances), [1]])[terms.factors].prod(axis=1)
    require_fair_draw(terms.observable, hits, expected, records.units)
    return hits * records.repeats, expected


def _where(table: NDArray[np.bool_], codes: NDArray[Any]) -> NDArray[np.uint64]:
    """Return, for each row of a table over the outcomes, the packed units in which it holds."""
    if table.shape[1] > 8:
        return packed(table.take(codes, axis=1))
    # A row fits in a byte, and a shift is ten times faster than a look-up.
    rows = np.packbits(table, axis=1, bitorder="little")
    return packed(rows & (np.uint8(1) << codes) > 0)


def informative(local_povm: LocalPOVM) -> tuple[NDArray[np.bool_], RealArray]:
    """Return which outcomes tell much about each Pauli, and their probability if it is known."""
    bases, outcomes, paulis = local_povm.conditional.shape
    if bases == 1:
        sizes = np.abs(local_povm.canonical)
        return sizes >= sizes.max(axis=1, keepdims=True) / 10, np.full(paulis, np.nan)
    responses = local_povm.responses
    # Large duals have responses of both signs, whose squares say nothing of the largest.
    typical = np.minimum(responses**2 @ local_povm.probabilities, responses.max(axis=1))
    useful = responses >= typical[:, None] / 2
    return np.repeat(useful, outcomes, axis=1), useful @ local_povm.probabilities


def require_fair_draw(
    terms: PauliSum, hits: RealArray, chances: RealArray, units: int, among: int = 0
) -> None:
    """Refuse bases that were not drawn as stated, because every estimate would be rescaled.

    The terms may be the most suspect ``among`` a larger number.
    """
    shares, chances = np.clip([hits / units, chances], 1e-300, 1 - 1e-15)
    divergence = shares * np.log(shares / chances)
    divergence += (1 - shares) * np.log((1 - shares) / (1 - chances))
    # Chernoff's bound, over both tails of every term.
    suspect = np.flatnonzero(units * divergence > np.log(2 * max(len(hits), among) / _FALSE_ALARMS))
    if len(suspect):
        term, label = suspect[0], terms.labels(suspect[:1])[0]
        raise InputError(
            f"{hits[term]:.0f} of {units} settings measure {label}, where "
            f"{units * chances[term]:.3g} are expected. Each qubit's basis must be drawn "
            "independently with the stated probabilities: give the real ones with probabilities=, "
            "or fixed=True for a list that was chosen."
        )
