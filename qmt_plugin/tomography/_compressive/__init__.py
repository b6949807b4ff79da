"""Tomography from fewer than ``dim²`` probes, with a certificate that the fit is unique."""
