"""The first step of reading: a file becomes named tables, by its format's own parser."""
