"""Threads for stacks of small matrices.

BLAS splits each matrix over the cores, which slows small ones down. Giving every core whole
matrices is faster, and makes results independent of the number of cores.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeAlias

from threadpoolctl import OpenBLASController, ThreadpoolController

Mapper: TypeAlias = Callable[..., Iterator[Any]]


@cache
def _controller(scipy_is_loaded: bool) -> Any:
    """Find the loaded BLAS libraries. That is slow, and changes when SciPy brings its own."""
    return ThreadpoolController().select(user_api="blas")


def _release_control() -> None:
    """Let any thread set the limit. Newer threadpoolctl ignores all but the first that did."""
    if hasattr(OpenBLASController, "clear_controlling_thread"):
        OpenBLASController.clear_controlling_thread()


class _SerialBlas:
    """Keeps BLAS on one thread while any caller is inside. The setting is process-wide."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._limit: Any = None
        self._owner, self._threads = 0, 1

    def __enter__(self) -> int:
        """Return the number of threads that BLAS gave up, or 1 if another thread has those."""
        with self._lock:
            self._callers += 1
            if self._callers > 1:
                return self._threads if self._owner == threading.get_ident() else 1
            controller = _controller("scipy.linalg" in sys.modules)
            # Aer brings a BLAS that has no threads, which must not hold the others back.
            threads = max((lib.num_threads for lib in controller.lib_controllers), default=1)
            self._limit = controller.limit(limits=1)
            _release_control()
            self._owner, self._threads = threading.get_ident(), threads
            return threads

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                self._limit.restore_original_limits()
                _release_control()


serial_blas = _SerialBlas()


@contextmanager
def parallel_map(tasks: int) -> Iterator[Mapper]:
    """Yield a ``map`` that runs ``tasks`` jobs on the threads that BLAS was allowed."""
    with serial_blas as threads:
        if min(threads, tasks) == 1:
            yield map
        else:
            with ThreadPoolExecutor(min(threads, tasks)) as pool:
                yield pool.map
