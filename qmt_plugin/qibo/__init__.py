"""Tools for users of Qibo and Qibolab."""

import typing as _typing

from qmt_plugin.base._lazy import lazy_names as _lazy_names
from qmt_plugin.qibo._emulator import emulator
from qmt_plugin.qibo._qibocal import qibocal_protocols

__all__ = [
    "AxisCorrection",
    "ReadoutPlacer",
    "emulator",
    "measured_qubits",
    "pass_manager",
    "qibocal_protocols",
    "simulated_chip",
    "vqe_loss",
]

if _typing.TYPE_CHECKING:
    from qmt_plugin.qibo._axis_correction import AxisCorrection, measured_qubits
    from qmt_plugin.qibo._placer import ReadoutPlacer
    from qmt_plugin.qibo._simulated_chip import simulated_chip
    from qmt_plugin.qibo._workflows import pass_manager, vqe_loss
else:
    # These modules need Qibo, which is optional and takes seconds to import.
    __getattr__, __dir__ = _lazy_names(
        __name__,
        {
            "AxisCorrection": "_axis_correction",
            "ReadoutPlacer": "_placer",
            "measured_qubits": "_axis_correction",
            "pass_manager": "_workflows",
            "simulated_chip": "_simulated_chip",
            "vqe_loss": "_workflows",
        },
        needs=("qibo", "qibo"),
    )
