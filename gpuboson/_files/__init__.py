"""Reading matrices, and reading and writing shots.

Reading has two steps. `decode` turns a file of any format into named tables, and knows nothing of
modes. `matrices` and `events` then work out what a table means, and know nothing of formats.
"""
