"""Redraws bell.png from the code in the README."""

import contextlib
import re
from pathlib import Path

here = Path(__file__).resolve().parent
readme = (here.parents[1] / "README.md").read_text(encoding="utf-8")
with contextlib.chdir(here):
    exec(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0])
