"""Which settings to take next, and how often."""
