"""Quantum instruments: what a measurement reads, and the state that it leaves."""
