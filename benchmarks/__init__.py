"""Measurements beside the peers, and the problems that the tests share with them."""
