"""Saved results: a zip of JSON and arrays, from which no code is run."""
