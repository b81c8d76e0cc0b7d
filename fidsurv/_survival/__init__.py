"""Baseline hazards, survival and incidence curves, and what the rows themselves show."""
