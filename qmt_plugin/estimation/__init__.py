"""From a state's shots and a calibration to values."""
