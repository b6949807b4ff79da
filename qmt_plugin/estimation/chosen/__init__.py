"""Estimates from settings that were chosen."""
