"""Estimates from settings that were drawn at random."""
