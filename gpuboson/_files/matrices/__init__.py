"""The second step of reading a matrix: working out what its table means."""
