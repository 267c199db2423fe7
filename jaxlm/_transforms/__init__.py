"""Derivatives, branches and loops that keep working under `vmap` and reverse mode."""
