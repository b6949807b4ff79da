"""From the calibration of a whole device to corrected values."""
