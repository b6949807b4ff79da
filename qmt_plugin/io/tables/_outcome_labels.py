"""The outcomes that a table's labels stand for."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.io.tables._labels import (
    is_bracketed,
    is_numbered_outcome,
    positions_of,
    spellings_of,
    squeezed,
    unbracketed,
)
from qmt_plugin.io.tables._probe_labels import ListedProbes
from qmt_plugin.io.tables._table import Column


class Outcomes(NamedTuple):
    """The outcomes that a table names, among all that its detector has.

    Attributes:
        labels: Of those that are named, in their order.
        indices: The position of each among all outcomes.
        size: The number of all outcomes.
        are_bits: Whether any that are not named are bit strings, and not numbers.
        columns: Each entry's position in ``labels``.
        doubts: What may have been misread.
    """

    labels: Sequence[str]
    indices: Sequence[int]
    size: int
    are_bits: bool
    columns: NDArray[Any]
    doubts: Sequence[str] = ()


def parse_outcomes(
    column: Column, probes: ListedProbes, mirrored: bool, is_header: bool
) -> Outcomes:
    """Read bit strings or hex, or decimal numbers if one has a digit above 1, or names.

    Args:
        column: The labels.
        probes: Those of the table.
        mirrored: Whether clbit 0 is leftmost.
        is_header: Whether the labels head columns, so that each is another outcome.
    """
    texts = spellings_of(column, "outcome")
    if (placed := positions_of(texts)) is not None:
        return _listed(column, {text: placed[text] for text in texts})
    words = {text: squeezed(text).removeprefix("0b") for text in texts}
    starts = {word[:1] for word in words.values()}
    if starts & {"+", "-", ""} or not any(start.isdigit() for start in starts):
        return _named(column, probes, mirrored, is_header)
    for text in texts:
        if not is_numbered_outcome(text):
            raise column.error(text, f"the outcome {text!r} is not a bit string or a number.")
    if _are_levels(set(words.values())):
        return _listed(
            column, {t: (ordered := w[:: -1 if mirrored else 1], ordered) for t, w in words.items()}
        )
    if any(re.match("[0-9]*[2-9]", word) for word in words.values()):
        return _decimal(column, words, probes.num_qubits, mirrored, is_header)
    indices = {text: int(word, 2 if word.isdigit() else 16) for text, word in words.items()}
    widths = {len(word) if word.isdigit() else 0 for word in words.values()}
    bits = max(1, max(indices.values()).bit_length(), *widths)
    # Without leading zeros, the labels do not show a bit that was never set.
    if bits > 1 and (len(widths) > 1 or 0 in widths):
        bits = max(bits, probes.num_qubits or 0)
    return _bit_strings(column, indices, bits, mirrored)


def _are_levels(words: set[str]) -> bool:
    """Tell strings of 0, 1 and 2 for several qubits from bit strings with a typing error."""
    width, with_two = len(min(words)), sum("2" in word for word in words)
    is_padded = all(len(word) == width and not word.strip("012") for word in words)
    return is_padded and width > 1 and min(words).startswith("0") and 3 * with_two > len(words)


def _decimal(
    column: Column,
    words: Mapping[str, str],
    num_qubits: int | None,
    mirrored: bool,
    is_header: bool,
) -> Outcomes:
    indices = {text: _number(word) for text, word in words.items()}
    numbers, width = set(indices.values()), num_qubits or 0
    size = max(numbers) + 1
    bits = max(1, (size - 1).bit_length())
    decimals = [text for text, word in words.items() if re.match("[0-9]*[2-9]", word)]
    if size > 2 * len(numbers):
        # One mistyped bit string must not turn all the others into decimal numbers.
        lookalikes = [word for word in words.values() if re.fullmatch("[01]{2,}|0[0-9]+", word)]
        is_typo = len(lookalikes) >= len(decimals) or len(numbers) < 2
        if not is_typo and 2 < width >= bits and len(numbers) > 4:
            return _bit_strings(column, indices, width, mirrored)
        if is_typo or 0 in numbers:
            raise column.error(
                decimals[0],
                f"the outcome {decimals[0]!r} is no bit string, and most numbers up to {size - 1} "
                "are missing. Correct it, or list every outcome, with zero counts where need be.",
            )
    # A long table may leave out what never occurred: no click of a counter, or a register's zero.
    is_register = (width > 1 and size == 2**width) or 2 < width == bits
    may_omit_zero = (
        not is_header and size <= 2 * len(numbers) and (num_qubits is None or is_register)
    )
    if 0 not in numbers and not may_omit_zero:
        return _listed(column, {text: (index, str(index)) for text, index in indices.items()})
    if mirrored and (size == 2**bits or bits <= width):
        return _bit_strings(column, indices, max(bits, width), mirrored)
    if num_qubits is not None and size == 2**bits:
        return _bit_strings(column, indices, bits, mirrored=False)
    found = _listed(column, {text: (index, str(index)) for text, index in indices.items()})
    return found._replace(indices=sorted(numbers), size=size)


def _number(word: str) -> int:
    # Python refuses decimal numbers of thousands of digits, and a bit string that long is none.
    return int(word[:256]) if word.isdigit() else int(word, 16)


def _bit_strings(column: Column, indices: Mapping[str, int], bits: int, mirrored: bool) -> Outcomes:
    strings = {
        text: f"{index:0{bits}b}"[:: -1 if mirrored else 1] for text, index in indices.items()
    }
    found = _listed(column, {text: (string, string) for text, string in strings.items()})
    return found._replace(
        indices=[int(label, 2) for label in found.labels], size=2**bits, are_bits=True
    )


def _named(column: Column, probes: ListedProbes, mirrored: bool, is_header: bool) -> Outcomes:
    """Sort names, whatever their case. Signed numbers are eigenvalues, of which +1 comes first."""
    names = {text: unbracketed(text) for text in column.spellings}
    width = probes.num_qubits or 1
    if mirrored and all(len(text) == width and text.isalpha() for text in names):
        names = {text: text[::-1] for text in names}
    # What write_counts marked as a name stays that name.
    are_exact = all(text.startswith("|#") for text in names)
    if not are_exact and all(re.fullmatch(r"[+-]?1([.,]0+)?", name) for name in names.values()):
        return _bit_strings(column, {t: int(n[0] == "-") for t, n in names.items()}, 1, False)
    if any(map(is_numbered_outcome, names)):
        odd = next(text for text in names if not is_numbered_outcome(text))
        raise column.error(odd, f"the outcome {odd!r} is not a bit string or a number.")
    keeps_case = is_header or all(map(is_bracketed, names))
    spelled = {name.casefold(): name for name in sorted(names.values())}
    labels = {
        text: name if keeps_case else spelled[name.casefold()] for text, name in names.items()
    }
    found = _listed(column, {text: (_order(label), label) for text, label in labels.items()})
    if len(found.labels) == len(set(names.values())):
        return found
    pairs = len(np.unique(probes.rows.astype(np.int64) * len(names) + column.kinds))
    doubt = (
        "Outcomes that differ only in their case were added up, though every probe has both. If "
        "they are different outcomes, write them as |a> and |A>."
    )
    return found._replace(
        doubts=[doubt] if pairs == len(names) * len(np.unique(probes.rows)) else []
    )


def _order(name: str) -> tuple[str, str, str]:
    """Sort so that ch2 comes before ch10."""
    return (
        re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold()),
        name.casefold(),
        name,
    )


def _listed(column: Column, keyed: Mapping[str, tuple[Any, str]]) -> Outcomes:
    """Return just the outcomes that are named, from each text's sort key and label."""
    labels = [label for _, label in sorted(set(keyed.values()))]
    position = {label: index for index, label in enumerate(labels)}
    columns = column.mapped({text: position[label] for text, (_, label) in keyed.items()})
    return Outcomes(labels, range(len(labels)), len(labels), False, columns)
