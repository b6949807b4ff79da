"""Circuits of either SDK, described and converted. Nothing here runs one."""
