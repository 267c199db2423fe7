"""Every choice that a solve makes for itself, with a file for each kind of choice.

There are n unknowns and m residuals. docs/choosing.md and the docstring of `SparseProblem` describe
these choices to users, and must change with them.
"""
