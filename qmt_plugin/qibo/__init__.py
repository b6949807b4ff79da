"""Tools for users of Qibo and Qibolab."""

from qmt_plugin.qibo._emulator import emulator

__all__ = ["emulator"]
