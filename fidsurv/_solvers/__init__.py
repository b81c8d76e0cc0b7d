"""Batches of convex problems, and the solvers that certify their answers."""
