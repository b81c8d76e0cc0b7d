"""Analyses that are built on one or more fits."""
