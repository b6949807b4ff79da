"""How qubits really start and what their pulses really do, apart from their detectors."""
