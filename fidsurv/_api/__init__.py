"""The model, its results class, and the functions that fit one model."""
