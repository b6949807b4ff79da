"""The probes and outcomes that a table's labels stand for."""

import math
import re
from collections.abc import Sequence

import numpy as np

from qmt_plugin._checks import require_room
from qmt_plugin._errors import InputError
from qmt_plugin.io._table import Cell
from qmt_plugin.operators._outcomes import default_labels, outcome_index
from qmt_plugin.probes._families import pauli, tetrahedron
from qmt_plugin.probes._probe_set import ProbeSet

_SPREADSHEET_REMEDY = "Export the table again, with its label columns formatted as text."


def parse_probes(cells: Sequence[Cell]) -> tuple[ProbeSet, list[int]]:
    """Return the probes that occur, in their standard order, and each cell's position in them."""
    spellings = _first_of_each(cells, "probe")
    words = {text: _squeezed(text) for text in spellings}
    single = max((pauli(1), tetrahedron(1)), key=lambda probes: _spelled(words, probes.labels))
    for text, word in words.items():
        if set(word) - set(single.labels):
            raise spellings[text].error(
                f"the probe {text!r} is unknown. Write one of {' '.join(single.labels)} per qubit."
            )
    words = _restore_zeros(words, spellings)
    columns = zip(*words.values(), strict=True)
    factors = [single.subset(np.isin(single.labels, column)) for column in columns][::-1]
    what = f"A table of probes on {len(factors)} qubits"
    require_room((math.prod(map(len, factors)), 4), what, "Fit fewer qubits at a time.")
    probes = ProbeSet.product(factors)
    present = set(words.values())
    if len(present) < len(probes):
        probes = probes.subset([label in present for label in probes.labels])
    position = {label: index for index, label in enumerate(probes.labels)}
    return probes, [position[words[cell.text]] for cell in cells]


def parse_outcomes(cells: Sequence[Cell], num_probes: int) -> tuple[Sequence[str], list[int]]:
    """Return the outcome labels, and each cell's position in them.

    Outcomes are bit strings or hex, or decimal numbers if one has a digit above 1, or names.
    """
    spellings = _first_of_each(cells, "outcome")
    words = {text: _squeezed(text).removeprefix("0b") for text in spellings}
    if not any(word[:1].isdigit() for word in words.values()):
        names = {text: index for index, text in enumerate(sorted(spellings))}
        return list(names), [names[cell.text] for cell in cells]
    for text, word in words.items():
        if not re.fullmatch("0x[0-9a-f]{1,64}|[0-9]{1,256}", word):
            raise spellings[text].error(f"the outcome {text!r} is not a bit string or a number.")
    if decimal := next((text for text in words if re.match("[0-9]*[2-9]", words[text])), ""):
        indices = {text: int(word, 10 if word.isdigit() else 16) for text, word in words.items()}
        size = max(indices.values()) + 1
        # One mistyped bit string must not turn all the others into decimal numbers.
        if size > 2 * len(indices):
            raise spellings[decimal].error(
                f"the outcome {decimal!r} is no bit string, and most numbers up to {size - 1} are "
                "missing. Correct it, or list every outcome, with zero counts where need be."
            )
    else:
        widths = [len(w) if w.isdigit() else int(w, 16).bit_length() for w in words.values()]
        bits = max(1, *widths)
        indices = {text: outcome_index(word, bits) for text, word in words.items()}
        size = 2**bits
    require_room((max(num_probes, 8), size), "The table of counts", "Fit fewer bits at a time.")
    labels = [str(index) for index in range(size)] if decimal else default_labels(size)
    return labels, [indices[cell.text] for cell in cells]


def _first_of_each(cells: Sequence[Cell], what: str) -> dict[str, Cell]:
    """Return the first cell of each spelling, after checking that it holds a label at all."""
    first = {cell.text: cell for cell in reversed(cells)}
    first = dict(sorted(first.items(), key=lambda item: item[1].row))
    for text, cell in first.items():
        if not text:
            raise cell.error(f"the {what} is empty. Fill it in on every row.")
        if text.startswith(("#", "=", "Err:")):
            raise cell.error(
                f"the {what} is {text!r}: a spreadsheet took the label for a formula. "
                + _SPREADSHEET_REMEDY
            )
    return first


def _squeezed(text: str) -> str:
    """Drop spaces, case, ket brackets, and the decimals that a numeric cell gains."""
    return re.sub(r"[\s|>⟩]|[.,]0+$", "", text.lower())


def _spelled(words: dict[str, str], letters: Sequence[str]) -> int:
    return sum(set(word) <= set(letters) for word in words.values())


def _restore_zeros(words: dict[str, str], spellings: dict[str, Cell]) -> dict[str, str]:
    """Pad the labels that a spreadsheet read as numbers, unless that also cost them a sign."""
    present = set(words.values())
    width = max(map(len, present))
    if width == 0:
        raise InputError("The probe column holds no labels.")
    signs = {sign for sign in "+-" if any(sign in word for word in present)}
    for text, word in words.items():
        if len(word) == width:
            continue
        if not re.fullmatch("-?(0|1[01]*)", word):
            raise spellings[text].error(
                f"the probe {text!r} names {len(word)} qubits, and others name {width}."
            )
        # As numbers, 01 and +1 are the same, and so are 00 and -0.
        lookalikes = {sign + word.zfill(width - 1) for sign in signs if sign == "+" or word == "0"}
        if word[0] != "-" and (lost := lookalikes - present):
            raise spellings[text].error(
                f"the probe {text!r} may have been {word.zfill(width)!r} or {min(lost)!r} before a "
                f"spreadsheet read it as a number. {_SPREADSHEET_REMEDY}"
            )
    return {text: word.zfill(width) for text, word in words.items()}
