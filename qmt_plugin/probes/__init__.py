"""Families of probe states."""

from qmt_plugin.probes._coherent import coherent
from qmt_plugin.probes._coherent_fit import CoherentFit, fit_coherent
from qmt_plugin.probes._families import gpb, haar, pauli, platonic, random_product, sic, tetrahedron
from qmt_plugin.probes._mub import mub

__all__ = [
    "CoherentFit",
    "coherent",
    "fit_coherent",
    "gpb",
    "haar",
    "mub",
    "pauli",
    "platonic",
    "random_product",
    "sic",
    "tetrahedron",
]
