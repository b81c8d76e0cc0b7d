"""Simulate the likelihood ratio under a null hypothesis."""
