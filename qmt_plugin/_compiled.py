"""Loops that Numba compiles. Importing it takes time, so their modules are imported when used."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

KernelT = TypeVar("KernelT", bound=Callable[..., Any])

# Sums may be reordered, or they could not use vector instructions. NaN and infinity stay exact.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


def compiled(function: KernelT) -> KernelT:
    """Compile a function at its first call, and keep the machine code on disk."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # No folder can be written to, so each process compiles for itself.
        return numba.njit(**_OPTIONS)(function)
