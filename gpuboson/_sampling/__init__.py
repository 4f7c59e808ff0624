"""The sampling algorithms, and the job that runs one between the sources and the detectors."""
