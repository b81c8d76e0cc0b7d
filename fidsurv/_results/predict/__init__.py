"""Survival curves and other predictions, with their limits."""
