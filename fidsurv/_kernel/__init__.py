"""The arithmetic that the sampler repeats, in NumPy and compiled."""
