"""From counts to a POVM."""
