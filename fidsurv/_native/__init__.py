"""Cython: the sampler's chains, and the simulated likelihood ratio. Each has a twin in NumPy."""
