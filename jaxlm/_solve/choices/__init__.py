"""Every choice that a solve makes for itself, with a file for each kind of choice.

There are n unknowns and m residuals. The tables in docs/choosing.md and docs/sparse.md say the
same as these files.
"""
