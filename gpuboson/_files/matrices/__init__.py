"""The second step of reading a matrix: what its table means."""
