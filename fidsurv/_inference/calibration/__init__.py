"""Likelihood-ratio tests and the intervals that invert them, with null laws from the paper's generating algorithm."""
