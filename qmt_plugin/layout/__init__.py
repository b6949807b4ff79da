"""The layout stage. Qiskit imports it on every transpile, so nothing is imported here."""
