"""Tools for users of Qibo and Qibolab."""

import importlib as _importlib
import typing as _typing

from qmt_plugin._extras import require as _require
from qmt_plugin.qibo._emulator import emulator

__all__ = ["AxisCorrection", "ReadoutPlacer", "emulator", "measured_qubits"]

if _typing.TYPE_CHECKING:
    from qmt_plugin.qibo._axis_correction import AxisCorrection, measured_qubits
    from qmt_plugin.qibo._placer import ReadoutPlacer
else:
    # These modules need Qibo, which is optional and takes seconds to import.
    _LAZY = {
        "AxisCorrection": "_axis_correction",
        "ReadoutPlacer": "_placer",
        "measured_qubits": "_axis_correction",
    }

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        _require("qibo", "qibo")
        return getattr(_importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
