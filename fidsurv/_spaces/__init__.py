"""One class per kind of model: the constraints it gives the samplers, and how it turns E into a draw."""
