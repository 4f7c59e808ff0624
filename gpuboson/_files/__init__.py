"""Reads matrices, and reads and writes shots.

Reading has two steps. The package `decode` turns a file of any format into named tables, and knows
nothing about modes. The packages `matrices` and `events` then work out what a table means, and know
nothing about formats.
"""
