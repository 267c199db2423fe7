"""Primitives written as plain JAX, whose jaxprs the reader takes in their place.

JAX has already differentiated the program, so these give only values. They update an array through
masks, which fold away wherever a loop is unrolled. `table.py` lists them.
"""
