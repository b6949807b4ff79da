"""Circuits from files of OpenQASM 2 or 3."""

import re

from qiskit import QuantumCircuit, qasm2, qasm3

from qmt_plugin.base._files import FilePath, decode, parsing, reading


def read_qasm(path: FilePath) -> QuantumCircuit:
    """Return the circuit in a file."""
    with reading(path) as content, parsing("OpenQASM"):
        text = decode(content)
        if re.search(r"^\s*OPENQASM\s+2", text, re.MULTILINE):
            return qasm2.loads(text, custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)
        return qasm3.loads(text)
