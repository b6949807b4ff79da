"""Loops that Numba compiles. Importing it takes time, so their modules are imported when used."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

logger = logging.getLogger(__name__)

KernelT = TypeVar("KernelT", bound=Callable[..., Any])

# Sums may be reordered, or they could not use vector instructions. NaN and infinity stay exact.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """A cache that is full, damaged or forbidden costs time only."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:
            logger.info("A compiled kernel could not be read", exc_info=True)
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:
            logger.info("A compiled kernel could not be stored", exc_info=True)


def compiled(function: KernelT) -> KernelT:
    """Compile a function at its first call, and keep the machine code on disk if that can be."""
    kernel: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):
        kernel._cache = _OptionalCache(function)
    return cast(KernelT, kernel)
