"""Tables and calibrations that users bring, and saved results."""
