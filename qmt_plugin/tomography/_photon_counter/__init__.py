"""Tomography of photon counters, from coherent states."""
