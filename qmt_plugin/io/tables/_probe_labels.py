"""The probes that a table's labels stand for."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._checks import require_room
from qmt_plugin.io.tables._labels import (
    SPREADSHEET_REMEDY,
    all_squeezed,
    as_paulis,
    is_probe,
    positions_of,
    spellings_of,
    squeezed,
    unbracketed,
)
from qmt_plugin.io.tables._numbers import parse_reals
from qmt_plugin.io.tables._table import Column
from qmt_plugin.probes._families import pauli, tetrahedron
from qmt_plugin.probes._intensities import Intensities
from qmt_plugin.probes._probe_set import ProbeSet

_MAX_PHOTONS = 1e9
WIDE_REMEDY = (
    "Fit fewer qubits at a time, or give the data to ReadoutModel.from_counts for a wide register."
)


class ListedProbes(NamedTuple):
    """The probes of a table, whose states are built only if they are needed.

    Attributes:
        labels: In the order of the states.
        num_qubits: ``None`` for any other system.
        build: Returns the states.
        size: How many numbers those take.
        rows: Each entry's position among them.
    """

    labels: Sequence[str]
    num_qubits: int | None
    build: Callable[[], ProbeSet]
    size: int
    rows: NDArray[Any]


def parse_probes(column: Column, given: ProbeSet | None, mirrored: bool) -> ListedProbes:
    """Return a user's probes, or else those that occur, in their standard order."""
    texts = spellings_of(column, "probe")
    placed = positions_of(texts)
    if given is not None:
        rows = column.mapped(_matches(column, given, placed))
        return ListedProbes(given.labels, given.num_qubits, partial(_same, given), 0, rows)
    names = texts if placed is None else [label for _, label in placed.values()]
    squeezes = all_squeezed(names)
    single, found = pauli(1), as_paulis(squeezes)
    unknown = _misspelled(found, single)
    if unknown and len(others := _misspelled(squeezes, tetrahedron(1))) < len(unknown):
        single, found, unknown = tetrahedron(1), squeezes, others
    if unknown:
        raise column.error(
            texts[unknown[0]],
            f"the probe {texts[unknown[0]]!r} is unknown. Write one of {' '.join(single.labels)} "
            "per qubit, or give the states behind your labels with probes=.",
        )
    words = _with_zeros(column, dict(zip(texts, found, strict=True)))
    words = {text: word[::-1] for text, word in words.items()} if mirrored else words
    ranks = str.maketrans("".join(single.labels), "012345"[: len(single)])
    # Most files are in this order already, which makes sorting quick.
    distinct = list(dict.fromkeys(words.values()))
    keys = dict(zip(distinct, " ".join(distinct).translate(ranks).split(), strict=True))
    labels = standard = sorted(distinct, key=keys.__getitem__)
    if placed is not None:
        labels = list(dict.fromkeys(words[text] for text in sorted(texts, key=placed.__getitem__)))
    width, joined = len(labels[0]), "".join(labels)
    letters = [set(joined[place::width]) for place in reversed(range(width))]
    is_product = labels == standard and len(labels) == math.prod(map(len, letters))
    position = {label: index for index, label in enumerate(labels)}
    rows = column.mapped({text: position[word] for text, word in words.items()})
    build = partial(_product, single, letters) if is_product else partial(_listed, single, labels)
    size = width if is_product and width < 14 else len(labels) * 4**width
    return ListedProbes(labels, width, build, size, rows)


def parse_intensities(means: Column, names: Column | None, apart: bool = False) -> ListedProbes:
    """Return coherent probes, by their names if they have any, and else by intensity.

    With ``apart``, each row without a name is a probe of its own.
    """
    numbers = parse_reals(means, "mean photon number")
    if (wrong := (numbers < 0) | (numbers > _MAX_PHOTONS)).any():
        row = int(wrong.argmax())
        raise means.error(row, f"the mean photon number {means[row]!r} is not from 0 to 1e9.")
    ranks = np.arange(len(means)) * apart
    if names is not None:
        ordered = sorted(names.spellings, key=lambda name: (len(name), name))
        ranks = names.mapped({name: rank for rank, name in enumerate(ordered)}, np.int64)
    values, kinds = np.unique(numbers, return_inverse=True)
    keys, rows = np.unique(ranks * len(values) + kinds, return_inverse=True)
    probes = Intensities(values[keys % len(values)])
    return ListedProbes(probes.labels, None, partial(_same, probes), 0, rows)


def _same(probes: ProbeSet) -> ProbeSet:
    return probes


def _product(single: ProbeSet, letters: Sequence[set[str]]) -> ProbeSet:
    require_room((4 ** len(letters),), f"A table of probes on {len(letters)} qubits", WIDE_REMEDY)
    return ProbeSet.product([single.subset(np.isin(single.labels, list(used))) for used in letters])


def _listed(single: ProbeSet, labels: Sequence[str]) -> ProbeSet:
    width = len(labels[0])
    require_room((len(labels), 4**width), f"A table of probes on {width} qubits", WIDE_REMEDY)
    digits = np.array([[*map(single.labels.index, label)] for label in labels])
    rows = digits @ len(single) ** np.arange(width)[::-1]
    return ProbeSet(ProbeSet.product([single] * width)._pick(rows), labels)


def _misspelled(words: Sequence[str], single: ProbeSet) -> list[int]:
    letters = "".join(single.labels)
    return [index for index, word in enumerate(words) if not word or word.strip(letters)]


def _matches(
    column: Column, probes: ProbeSet, placed: Mapping[str, tuple[int, str]] | None
) -> dict[str, int]:
    """Return each text's position among a user's probes, by its label in any unambiguous form."""
    exact = {label: index for index, label in enumerate(probes.labels)}
    similar: dict[str, list[int]] = {}
    found = {}
    for text in column.spellings:
        names = [unbracketed(text)]
        if placed is not None:
            names.insert(0, placed[text][1].removeprefix("#"))
        if known := [exact[name] for name in names if name in exact]:
            found[text] = known[0]
            continue
        if not similar:
            for label, index in exact.items():
                similar.setdefault(_loosely(label), []).append(index)
        if len(matches := similar.get(_loosely(names[0]), [])) != 1:
            raise column.error(
                text,
                f"the probe {text!r} matches {len(matches)} of the given states, whose labels "
                f"begin {list(probes.labels[:6])}.",
            )
        found[text] = matches[0]
    return found


def _loosely(label: str) -> str:
    word = as_paulis([squeezed(label)])[0] if is_probe(label) else squeezed(label)
    return word.lstrip("0") if word.isdigit() else word


def _with_zeros(column: Column, words: dict[str, str]) -> dict[str, str]:
    """Pad the labels that a spreadsheet read as numbers, unless that also cost them a sign."""
    present = set(words.values())
    width = max(map(len, present))
    if not (short := {text: word for text, word in words.items() if len(word) < width}):
        return words
    signs = {sign for sign in "+-" if any(sign in word for word in present)}
    restored = {other.zfill(width) for other in present if other[0] in "+-"}
    for text, word in short.items():
        if not re.fullmatch("-?(0|1[01]*)", squeezed(text)):
            raise column.error(
                text, f"the probe {text!r} names {len(word)} qubits, and others name {width}."
            )
        # As numbers, 01 and +1 are the same, and so are 00 and -0.
        lookalikes = {sign + word.zfill(width - 1) for sign in signs if sign == "+" or word == "0"}
        if word[0] != "-" and (lost := lookalikes - restored):
            raise column.error(
                text,
                f"the probe {text!r} may have been {word.zfill(width)!r} or {min(lost)!r} before a "
                f"spreadsheet read it as a number. {SPREADSHEET_REMEDY}",
            )
    return {text: word.zfill(width) for text, word in words.items()}
