"""Helpers that know JAX and nothing of least squares."""
