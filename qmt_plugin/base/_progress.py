"""Progress bars for long work."""

import sys
from typing import Any

_QUIET_SECONDS = 2.0


def progress(total: int | None, description: str) -> Any:
    """Return a tqdm bar that shows only on slow work, and only in a terminal or a notebook."""
    from tqdm.auto import tqdm

    # None makes tqdm ask whether stderr is a terminal, which a notebook's is not.
    disable = False if "ipykernel" in sys.modules else None
    return tqdm(total=total, desc=description, disable=disable, delay=_QUIET_SECONDS, leave=False)
