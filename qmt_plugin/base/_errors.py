"""The errors that the library raises."""

import sys
import warnings
from typing import Any

from qmt_plugin.base._printable import printable

# The modules through which a call passes between a user's line and a warning.
_INSIDE = "qmt_plugin.", "contextlib", "functools"


class QMTError(Exception):
    """Base class of every error that the library raises on purpose.

    Attributes:
        partial: What an experiment had measured when it stopped, or ``None``. ``qmt.save`` stores
            it as a checkpoint, and ``partial["data"]`` is any ``TomographyData`` so far. Any other
            exception that ends a run, Ctrl-C included, gets this attribute too.

    Example:
        >>> try:
        ...     qmt.probes.mub(6)
        ... except qmt.QMTError as error:
        ...     print(type(error).__name__, error.partial)
        InputError None
    """

    partial: dict[str, Any] | None = None

    def __str__(self) -> str:
        # Messages quote labels, names and other libraries' errors, which can hold anything.
        return printable(super().__str__())


class InputError(QMTError, ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy.

    Example:
        >>> try:
        ...     qmt.povms.pauli_basis("XQ")
        ... except qmt.InputError as error:
        ...     print(error)
        bases is 'XQ'; give one of X, Y, Z per qubit, such as 'XZ'.
    """


class SolverError(QMTError):
    """A numerical method did not reach its tolerance, so there is no result.

    Example:
        >>> one_shot = [[1, 0]] + [[0, 0]] * 5
        >>> data = qmt.TomographyData(qmt.probes.pauli(1), one_shot, sampling="random")
        >>> try:
        ...     qmt.reconstruct(data, "two-stage")
        ... except qmt.SolverError as error:
        ...     print(error)
        The two-stage estimate does not exist for so few shots. Use method="pls".
    """


class BackendError(QMTError):
    """A job failed, or returned something other than what was asked for.

    Example:
        >>> def detector(probes, shots): return [[shots, 0]]  # One row, for six probes.
        >>> try:
        ...     qmt.MeasurementTomography(dim=2).run(detector, shots=100)
        ... except qmt.BackendError as error:
        ...     print(str(error).partition(". ")[0])
        The detector returned counts that cannot be used
    """


class MissingExtraError(QMTError, ImportError):
    """An optional dependency is not installed.

    Example:
        >>> issubclass(qmt.MissingExtraError, ImportError)  # "except ImportError" catches it.
        True
    """


class QMTWarning(UserWarning):
    """A result was returned, but means less than it seems to.

    Example:
        >>> import warnings
        >>> model = qmt.ReadoutModel.from_assignment({0: [[0.9, 0.2], [0.1, 0.8]]})
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     value = model.expectation_value({"0": 1000}, "Z", [0])
        >>> print(caught[0].category.__name__, str(caught[0].message).partition(". ")[0])
        QMTWarning The value 1.2857 ± 0.0031 is outside its possible range, -1 to 1
    """

    def __str__(self) -> str:
        return printable(super().__str__())


def warn(message: str) -> None:
    """Issue a ``QMTWarning`` that points at the caller's own line, however deep its cause is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, QMTWarning, stacklevel=level)
