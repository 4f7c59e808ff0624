"""The device around Algorithm B: which photons enter, and what the detectors report."""
