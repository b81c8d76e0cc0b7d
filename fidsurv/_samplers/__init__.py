"""Markov chains on the levels E, their driver and their diagnostics."""
