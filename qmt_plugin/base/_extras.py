"""Optional dependencies, and recognising an SDK's objects without importing it."""

import importlib
import sys
from types import ModuleType

from qmt_plugin.base._errors import MissingExtraError


def require(module: str, extra: str) -> ModuleType:
    """Import ``module``, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{module} cannot be imported ({error}). "
            f'Install it with: pip install "qmt-plugin[{extra}]", or in a clone ".[{extra}]"'
        ) from error


def is_instance(value: object, module: str, name: str) -> bool:
    """Tell whether ``value`` is a ``module.name``. It cannot be if nobody imported the module."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)
