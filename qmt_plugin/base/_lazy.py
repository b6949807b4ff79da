"""Public names that are imported on first use, because they are slow or need an extra."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Collection, Mapping
from typing import Any

from qmt_plugin.base._extras import require


def lazy_names(
    package: str,
    modules: Mapping[str, str],
    *,
    subpackages: Collection[str] = (),
    needs: tuple[str, str] | None = None,
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's ``__getattr__`` and ``__dir__``.

    Args:
        package: The name of the package.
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
            require(*needs)
        return getattr(importlib.import_module(f"{package}.{modules[name]}"), name)

    def names() -> list[str]:
        return sorted({*namespace, *modules} - missing)

    # help() and a star import fetch every name that is listed, and a missing extra would end them.
    namespace = vars(sys.modules[package])
    missing = set() if needs is None or importlib.util.find_spec(needs[0]) else set(modules)
    if missing:
        namespace["__all__"] = [name for name in namespace["__all__"] if name not in missing]
    return get, names
