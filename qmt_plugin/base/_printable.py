"""Text from users and files, made safe to show."""

import re

# Controls, line breaks, marks that reorder or hide text, and the stand-ins for a file name's
# undecodable bytes. The joiners U+200C and U+200D stay, since some scripts are spelt with them.
_UNSAFE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u061c\u200b\u200e\u200f\u2028-\u202e\u2060-\u206f\ud800-\udfff\ufeff"
    r"\ufff9-\ufffb]"
)


def printable(value: object) -> str:
    """Return a value as one line, with whatever could steer a terminal written as an escape."""
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], str(value))
