"""Recognising an SDK's objects without importing the SDK."""

import sys


def is_instance(value: object, module: str, name: str) -> bool:
    """Tell whether ``value`` is a ``module.name``. It cannot be if nobody imported the module."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)
