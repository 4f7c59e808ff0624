"""The first step of reading: the parser of a file's format turns the file into named tables."""
