"""Public names that are imported on first use, because they are slow or need an extra."""

import importlib
import sys
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

from qmt_plugin._errors import MissingExtraError
from qmt_plugin._extras import require


def lazy_names(
    package: str,
    modules: Mapping[str, str],
    *,
    subpackages: Collection[str] = (),
    needs: tuple[str, str] | None = None,
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's ``__getattr__`` and ``__dir__``.

    Args:
        package: Its name.
        modules: The module, within the package, that defines each name.
        subpackages: Those that are imported when they are asked for.
        needs: A dependency of these modules, and the extra that installs it.
    """

    def get(name: str) -> Any:
        if name in subpackages:
            return importlib.import_module(f"{package}.{name}")
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if needs is not None:
            try:
                require(*needs)
            except MissingExtraError as error:
                return _Unavailable(name, error)
        return getattr(importlib.import_module(f"{package}.{modules[name]}"), name)

    def names() -> list[str]:
        return sorted({*vars(sys.modules[package]), *modules})

    return get, names


class _Unavailable:
    """Stands in for a name whose extra is missing, and raises when it is used.

    ``help``, ``hasattr`` and ``import *`` fetch names, and cannot survive an ``ImportError``.
    """

    def __init__(self, name: str, error: MissingExtraError) -> None:
        self.__doc__ = f"{name} is not available: {error}"
        self._cause = error.__cause__

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise MissingExtraError(self.__doc__) from self._cause

    __call__ = __mro_entries__ = __instancecheck__ = __subclasscheck__ = _refuse

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        self._refuse()

    def __or__(self, other: object) -> Any:
        # An annotation such as ``AxisCorrection | None`` is no use of the name.
        return Any

    __ror__ = __or__

    def __repr__(self) -> str:
        return f"<{self.__doc__}>"
