"""One object per kind of model: its log risk, its hazard ratio, its space and what it refuses."""
