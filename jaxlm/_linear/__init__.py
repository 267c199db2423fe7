"""Solvers for the damped linear subproblem, and their preconditioners."""
