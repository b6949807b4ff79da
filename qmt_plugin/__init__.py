"""Quantum measurement tomography for Qiskit and Qibo."""

__version__ = "0.1.0"
