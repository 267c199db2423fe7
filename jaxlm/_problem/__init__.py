"""The residual, its cost and its linearisations."""
