"""Errors, checks, files and threads, which every layer uses."""
