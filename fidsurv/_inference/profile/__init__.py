"""The profile law: remove the nuisance coefficients, then apply the paper's law for one coefficient."""
