"""Splitting work into jobs, keeping their results, and resuming. Nothing here knows an SDK."""
