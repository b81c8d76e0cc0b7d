"""From frames, formulas and arguments to checked records of clean arrays, for fitting and prediction alike."""
