"""Markov chains on the thresholds E, their driver and their diagnostics."""
