"""The estimator of both SDKs, and what it shares with the primitives of ``qiskit``."""
