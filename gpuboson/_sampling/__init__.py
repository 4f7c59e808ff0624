"""Algorithm B, and the job that runs it between the sources and the detectors."""
