"""The probes and outcomes that a table's labels stand for."""

import math
import re
from collections.abc import Sequence

import numpy as np

from qmt_plugin._checks import require_room
from qmt_plugin._errors import InputError
from qmt_plugin.io._table import SPREADSHEET_ERROR, Cell
from qmt_plugin.operators._outcomes import default_labels
from qmt_plugin.operators._pauli import EIGENSTATE_LABELS
from qmt_plugin.probes._families import pauli, tetrahedron
from qmt_plugin.probes._probe_set import ProbeSet

# These spellings are words to a spreadsheet, and never numbers or formulas.
AXIS_LABELS = dict(zip(EIGENSTATE_LABELS, ("Zp", "Zm", "Xp", "Xm", "Yp", "Ym"), strict=True))

_SPELLINGS = {name.lower(): letter for letter, name in AXIS_LABELS.items()}
_SPELLINGS |= dict(zip(("z+", "z-", "x+", "x-", "y+", "y-"), EIGENSTATE_LABELS, strict=True))
_SPELLINGS |= {"+i": "r", "-i": "l", "h": "0", "v": "1", "d": "+", "a": "-"}
_SPELLING = re.compile("|".join(map(re.escape, _SPELLINGS)))
_SPREADSHEET_REMEDY = "Export the table again, with its label columns formatted as text."


def is_probe(text: str) -> bool:
    """Tell whether text spells a product of Pauli states."""
    word = _as_pauli(squeezed(text))
    return bool(word) and set(word) <= set(EIGENSTATE_LABELS)


def is_numbered_outcome(text: str) -> bool:
    """Tell whether text spells a bit string or an outcome's number."""
    return re.fullmatch("0x[0-9a-f]{1,64}|(0b)?[0-9]{1,256}", squeezed(text)) is not None


def parse_probes(cells: Sequence[Cell], mirrored: bool) -> tuple[ProbeSet, list[int]]:
    """Return the probes that occur, in their standard order, and each cell's position in them."""
    spellings = first_of_each(cells, "probe")
    words = {text: squeezed(text) for text in spellings}
    single = tetrahedron(1)
    paulis = {text: _as_pauli(word) for text, word in words.items()}
    if _spelled(paulis, EIGENSTATE_LABELS) >= _spelled(words, single.labels):
        single, words = pauli(1), paulis
    for text, word in words.items():
        if not word or set(word) - set(single.labels):
            raise spellings[text].error(
                f"the probe {text!r} is unknown. Write one of {' '.join(single.labels)} per qubit, "
                "or give the states behind your labels with probes=."
            )
    words = {t: w[::-1] if mirrored else w for t, w in _restore_zeros(words, spellings).items()}
    columns = zip(*words.values(), strict=True)
    factors = [single.subset(np.isin(single.labels, column)) for column in columns][::-1]
    remedy = "Fit fewer qubits at a time, or use ReadoutCalibration for a wide register."
    present = set(words.values())
    what = f"A table of probes on {len(factors)} qubits"
    require_room((4 ** len(factors),), what, remedy)
    probes = ProbeSet.product(factors)
    if len(present) < math.prod(map(len, factors)):
        require_room((len(present), 4 ** len(factors)), what, remedy)
        rows = sorted((_row(word, factors), word) for word in present)
        probes = ProbeSet(probes._pick(np.array([row for row, _ in rows])), [w for _, w in rows])
    position = {label: index for index, label in enumerate(probes.labels)}
    return probes, [position[words[cell.text]] for cell in cells]


def match_probes(cells: Sequence[Cell], probes: ProbeSet) -> list[int]:
    """Return each cell's position among a user's probes, by its label in any unambiguous form."""
    exact = {label: index for index, label in enumerate(probes.labels)}
    similar: dict[str, list[int]] = {}
    for label, index in exact.items():
        similar.setdefault(_loosely(label), []).append(index)
    found = {}
    for text, cell in first_of_each(cells, "probe").items():
        name = _unbracketed(text)
        matches = [exact[name]] if name in exact else similar.get(_loosely(name), [])
        if len(matches) != 1:
            raise cell.error(
                f"the probe {text!r} matches {len(matches)} of the given states, whose labels "
                f"begin {list(probes.labels[:6])}."
            )
        found[text] = matches[0]
    return [found[cell.text] for cell in cells]


def parse_outcomes(
    cells: Sequence[Cell], rows: int, num_qubits: int | None, mirrored: bool
) -> tuple[Sequence[str], list[int]]:
    """Return the outcome labels, and each cell's position in them.

    Outcomes are bit strings or hex, or decimal numbers if one has a digit above 1, or names.
    """
    spellings = first_of_each(cells, "outcome")
    words = {text: squeezed(text).removeprefix("0b") for text in spellings}
    if any(word[:1] in "+-" for word in words.values()) or not any(
        word[:1].isdigit() for word in words.values()
    ):
        if mirrored and (num_qubits or 1) > 1:
            cells = _mirrored_names(cells, num_qubits or 1)
        return _named_outcomes(cells, first_of_each(cells, "outcome"), rows)
    for text in words:
        if not is_numbered_outcome(text):
            raise spellings[text].error(f"the outcome {text!r} is not a bit string or a number.")
    decimal = next((text for text, word in words.items() if re.match("[0-9]*[2-9]", word)), "")
    base = 10 if decimal else 2
    indices = {text: int(word, base if word.isdigit() else 16) for text, word in words.items()}
    size = max(indices.values()) + 1
    # One mistyped bit string must not turn all the others into decimal numbers.
    if decimal and size > 2 * len(set(indices.values())):
        raise spellings[decimal].error(
            f"the outcome {decimal!r} is no bit string, and most numbers up to {size - 1} are "
            "missing. Correct it, or list every outcome, with zero counts where need be."
        )
    widths = {len(word) if word.isdigit() and not decimal else 0 for word in words.values()}
    bits = max(1, (size - 1).bit_length(), *widths)
    # Without leading zeros, the labels do not show a bit that was never set.
    if bits > 1 and not decimal and (len(widths) > 1 or 0 in widths):
        bits = max(bits, num_qubits or 0)
    if mirrored:
        bits = max(bits, num_qubits or 0) if decimal else bits
        indices = {text: int(f"{index:0{bits}b}"[::-1], 2) for text, index in indices.items()}
    size = size if decimal and not mirrored else 2**bits
    require_room((max(rows, 8), size), "The table of counts", "Fit fewer bits at a time.")
    numbers = decimal and (num_qubits is None or size != 2**bits)
    labels = [str(index) for index in range(size)] if numbers else default_labels(size)
    return labels, [indices[cell.text] for cell in cells]


def first_of_each(cells: Sequence[Cell], what: str) -> dict[str, Cell]:
    """Return the first cell of each spelling, after checking that it holds a label at all."""
    first: dict[str, Cell] = {}
    for cell in cells:
        first.setdefault(cell.text, cell)
    if not first:
        raise InputError(f"The file names no {what}.")
    for text, cell in first.items():
        if not text:
            raise cell.error(f"the {what} is empty. Fill it in on every row.")
        if SPREADSHEET_ERROR.fullmatch(text):
            raise cell.error(
                f"the {what} is {text!r}: a spreadsheet took the label for a formula. "
                + _SPREADSHEET_REMEDY
            )
    return first


def _mirrored_names(cells: Sequence[Cell], num_qubits: int) -> Sequence[Cell]:
    """Reverse names that have one letter per qubit, such as ``HV``."""
    if all(len(cell.text) == num_qubits and cell.text.isalpha() for cell in cells):
        return [Cell(cell.text[::-1], cell.place) for cell in cells]
    return cells


def _named_outcomes(
    cells: Sequence[Cell], spellings: dict[str, Cell], rows: int
) -> tuple[list[str], list[int]]:
    """Sort names, whatever their case. Signed numbers are eigenvalues, of which +1 comes first."""
    keys = {text: _unbracketed(text).casefold() for text in spellings}
    signed = [text for text, key in keys.items() if re.fullmatch(r"[+-]?1([.,]0+)?", key)]
    if len(signed) == len(keys):
        return ["0", "1"], [int(cell.text.startswith("-")) for cell in cells]
    if numbered := [text for text in keys if is_numbered_outcome(text)]:
        odd = next(text for text in keys if text not in numbered)
        raise spellings[odd].error(f"the outcome {odd!r} is not a bit string or a number.")
    require_room((rows, len(keys)), "The table of counts", "Check the outcome column.")
    pairs = sorted((keys[text], _unbracketed(text)) for text in spellings)
    # So that ch2 comes before ch10.
    names = dict(sorted(pairs, key=lambda pair: re.sub(r"\d+", lambda n: n[0].zfill(20), pair[0])))
    position = {key: index for index, key in enumerate(names)}
    return list(names.values()), [position[keys[cell.text]] for cell in cells]


def _unbracketed(text: str) -> str:
    """Return the name in ``|name>``, or in ``|#name>``, which can never be taken for a number."""
    bracketed = text.startswith("|") and text.endswith((">", "⟩"))
    return text[1:-1].removeprefix("#") if bracketed else text


def squeezed(text: str) -> str:
    """Drop case, what may stand between qubits, and the decimals that a numeric cell gains."""
    return re.sub(r"[\s|>⟩_,⊗()]", "", re.sub(r"^([+-]?[0-9]+)(\.0+|,00+)$", r"\1", text.lower()))


def _as_pauli(word: str) -> str:
    return _SPELLING.sub(lambda match: _SPELLINGS[match[0]], word)


def _loosely(label: str) -> str:
    word = _as_pauli(squeezed(label)) if is_probe(label) else squeezed(label)
    return word.lstrip("0") if word.isdigit() else word


def _spelled(words: dict[str, str], letters: Sequence[str]) -> int:
    return sum(set(word) <= set(letters) for word in words.values())


def _row(word: str, factors: Sequence[ProbeSet]) -> int:
    row = 0
    for letter, factor in zip(word, reversed(factors), strict=True):
        row = row * len(factor) + factor.labels.index(letter)
    return row


def _restore_zeros(words: dict[str, str], spellings: dict[str, Cell]) -> dict[str, str]:
    """Pad the labels that a spreadsheet read as numbers, unless that also cost them a sign."""
    present = set(words.values())
    width = max(map(len, present))
    signs = {sign for sign in "+-" if any(sign in word for word in present)}
    for text, word in words.items():
        if len(word) == width:
            continue
        if not re.fullmatch("-?(0|1[01]*)", squeezed(text)):
            raise spellings[text].error(
                f"the probe {text!r} names {len(word)} qubits, and others name {width}."
            )
        # As numbers, 01 and +1 are the same, and so are 00 and -0.
        lookalikes = {sign + word.zfill(width - 1) for sign in signs if sign == "+" or word == "0"}
        restored = {other.zfill(width) for other in present if other[0] in "+-"}
        if word[0] != "-" and (lost := lookalikes - restored):
            raise spellings[text].error(
                f"the probe {text!r} may have been {word.zfill(width)!r} or {min(lost)!r} before a "
                f"spreadsheet read it as a number. {_SPREADSHEET_REMEDY}"
            )
    return {text: word.zfill(width) for text, word in words.items()}
