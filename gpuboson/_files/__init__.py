"""Reading matrices, and reading and writing shots."""
