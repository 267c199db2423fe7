"""The target for a CPU: a problem in each SIMD lane, and a worker on each core."""
