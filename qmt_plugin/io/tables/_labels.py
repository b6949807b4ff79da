"""The spellings of labels."""

import re
from collections.abc import Sequence
from urllib.parse import unquote

from qmt_plugin.base._errors import InputError
from qmt_plugin.io.tables._table import SPREADSHEET_ERROR, Column
from qmt_plugin.operators._pauli import EIGENSTATE_LABELS

# These spellings are words to a spreadsheet, and never numbers or formulas.
AXIS_LABELS = dict(zip(EIGENSTATE_LABELS, ("Zp", "Zm", "Xp", "Xm", "Yp", "Ym"), strict=True))
SPREADSHEET_REMEDY = "Export the table again, with its label columns formatted as text."

_PAIRS = {name.lower(): letter for letter, name in AXIS_LABELS.items()}
_PAIRS |= dict(zip(("z+", "z-", "x+", "x-", "y+", "y-"), EIGENSTATE_LABELS, strict=True))
_PAIRS |= {"+i": "r", "-i": "l"}
# A pair first becomes a capital, which a word in lower case lacks and no further pair begins with.
_CAPITALS = dict(zip(EIGENSTATE_LABELS, "ABCDEF", strict=True))
_LETTERS = str.maketrans("ABCDEFhvda", "".join(EIGENSTATE_LABELS) + "01+-")
# The keys under which JSON or an archive may label the outcomes of its counts.
OUTCOME_LISTS = ("outcomes", "outcome", "outcome_labels", "outcome_names", "bitstrings")
_SHORT_PAULIS = re.compile("[01rl+-]*")
_PLAIN = re.compile("[a-z0-9+-]*")
# NumPy writes even whole numbers so, and a double holds fifteen digits exactly.
_SCIENTIFIC = re.compile(r"-?[0-9](?:[.,]([0-9]+))?e\+(0[0-9]|1[0-4])")
_POSITIONED = re.compile(r"\|([0-9]{1,9})=(.*)>")


def is_probe(text: str) -> bool:
    """Tell whether text spells a product of Pauli states."""
    (word,) = as_paulis([squeezed(text)])
    return bool(word) and set(word) <= set(EIGENSTATE_LABELS)


def names_states(probes: Column) -> bool:
    """Tell whether a column spells Pauli probes, and does not just number something."""
    words = probes.spellings
    return all(map(is_probe, words)) and not all(word.isdigit() for word in words)


def is_numbered_outcome(text: str) -> bool:
    """Tell whether text spells a bit string or an outcome's number."""
    return re.fullmatch("0x[0-9a-f]+|(0b)?[01]+|[0-9]{1,256}", squeezed(text)) is not None


def spellings_of(column: Column, what: str) -> list[str]:
    """Return the different texts of a column, after checking that each is a label at all."""
    for text in column.spellings:
        require_label(column, text, what)
    if not column.spellings:
        raise InputError(f"The file names no {what}.")
    return column.spellings


def require_label(column: Column, text: str, what: str) -> None:
    """Refuse a cell that is empty, or that a spreadsheet has spoilt."""
    if not text:
        raise column.error(text, f"the {what} is empty. Fill it in on every row.")
    if text[0] in "#=E" and SPREADSHEET_ERROR.fullmatch(text):
        raise column.error(
            text,
            f"the {what} is {text!r}: a spreadsheet took the label for a formula. "
            + SPREADSHEET_REMEDY,
        )


def all_squeezed(texts: Sequence[str]) -> list[str]:
    """Squeeze many labels, which in a large table seldom need it."""
    return list(texts) if _SHORT_PAULIS.fullmatch("".join(texts)) else list(map(squeezed, texts))


def squeezed(text: str) -> str:
    """Drop case, what may stand between qubits, and the decimals that a numeric cell gains."""
    match = _SCIENTIFIC.fullmatch(text := text.lower())
    # With fewer decimals than its exponent, a number may have been rounded.
    if match and len(match[1] or "") >= int(match[2]):
        number = float(text.replace(",", "."))
        if number % 1 == 0:
            return f"{number:.0f}"
    if _PLAIN.fullmatch(text):
        return text
    return re.sub(r"[\s|>⟩_,⊗()]", "", re.sub(r"^([+-]?[0-9]+)(\.0+|,00+)$", r"\1", text))


def as_paulis(words: Sequence[str]) -> list[str]:
    """Return squeezed words with one of ``0 1 + - r l`` for each spelling of a Pauli state."""
    text = "\n".join(words)
    for pair, letter in _PAIRS.items():
        text = text.replace(pair, _CAPITALS[letter])
    return text.translate(_LETTERS).split("\n")


def unbracketed(text: str) -> str:
    """Return the name in ``|name>``, or in ``|#name>``, which can never be taken for a number."""
    return text[1:-1].removeprefix("#") if is_bracketed(text) else text


def is_bracketed(text: str) -> bool:
    """Tell whether a label is written as a ket."""
    return text.startswith("|") and text.endswith((">", "⟩"))


def positioned(position: int, label: str) -> str:
    """Write a label with its place in the list, so that no reader or spreadsheet changes either."""
    escaped = re.sub(
        r"[^ \w+\-.*/()@#^=]|[^\0-\x7f]|_(?=x)",
        lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode(errors="surrogatepass")),
        label,
    )
    return f"|{position}={escaped}>"


def in_given_order(outcomes: Sequence[str]) -> list[str]:
    """Keep named outcomes from being sorted. Bit strings and numbers have places of their own."""
    if all(map(is_numbered_outcome, outcomes)):
        return list(outcomes)
    return [positioned(*pair) for pair in enumerate(outcomes)]


def positions_of(texts: Sequence[str]) -> dict[str, tuple[int, str]] | None:
    """Return the place and the label of each text, if ``positioned`` wrote them all."""
    found = {}
    for text in texts:
        if not (match := _POSITIONED.fullmatch(text)):
            return None
        try:
            found[text] = int(match[1]), unquote(match[2], errors="surrogatepass")
        except UnicodeError:
            return None
    places, labels = map(set, zip(*found.values(), strict=True))
    return found if len(places) == len(labels) == len(found) else None
