"""The errors that the library raises."""

from typing import Any

from qmt_plugin._printable import printable


class QMTError(Exception):
    """Base class of every error that the library raises on purpose.

    Attributes:
        partial: What an experiment had measured when it stopped, or ``None``. ``qmt.save`` stores
            it as a checkpoint, and ``partial["data"]`` is any ``TomographyData`` so far. Any other
            exception that ends a run, Ctrl-C included, gets this attribute too.
    """

    partial: dict[str, Any] | None = None

    def __str__(self) -> str:
        # Messages quote labels, names and other libraries' errors, which can hold anything.
        return printable(super().__str__())


class InputError(QMTError, ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy."""


class SolverError(QMTError):
    """A numerical method did not reach its tolerance, so there is no result."""


class BackendError(QMTError):
    """A job failed, or returned something other than what was asked for."""


class MissingExtraError(QMTError, ImportError):
    """An optional dependency is not installed."""


class QMTWarning(UserWarning):
    """A result was returned, but means less than it seems to."""

    def __str__(self) -> str:
        return printable(super().__str__())
