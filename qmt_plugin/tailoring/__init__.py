"""Pauli settings that are chosen for some observables, and the best use of their shots."""
