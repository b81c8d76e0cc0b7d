"""Tails too small for the draws to count, or for a profile's usual table: traced when they are first needed."""
