"""Running probes on detectors, simulators and devices, in either SDK."""
