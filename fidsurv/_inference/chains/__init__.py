"""The paper's distribution as Markov chains give it: draws, the ends of contrasts, and when to stop."""
