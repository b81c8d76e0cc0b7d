"""Risk sets and the functions, cones and constraints defined on them."""
