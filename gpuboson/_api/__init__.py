"""`Sampler` and `Samples`, which tie sampling, files and plots together."""
