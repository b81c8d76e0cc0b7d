"""Summaries, tables and their wording."""
