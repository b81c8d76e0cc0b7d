"""Likelihood-ratio tests and the intervals that invert them, with null laws simulated by the paper's equation (10)."""
