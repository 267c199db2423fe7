"""Array helpers and argument checks."""
