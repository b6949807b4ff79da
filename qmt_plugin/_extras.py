"""Optional dependencies."""

import importlib
from types import ModuleType

from qmt_plugin._errors import MissingExtraError


def require(module: str, extra: str) -> ModuleType:
    """Import ``module``, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{module} cannot be imported ({error}). "
            f'Install it with: pip install "qmt-plugin[{extra}]"'
        ) from error
