"""Experiments: choose probes, run them, and hand the counts to an analysis."""
