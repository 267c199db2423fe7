"""A compiler from jaxprs to machine code that runs one problem in each SIMD lane."""
