"""Fits with one free coefficient, by quadrature: no seed enters an estimate, a limit or a p-value."""
