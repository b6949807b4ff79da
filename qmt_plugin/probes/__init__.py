"""Families of probe states."""

from qmt_plugin.probes._families import pauli, sic, tetrahedron

__all__ = ["pauli", "sic", "tetrahedron"]
