"""Markov chains on the standardised field u, whose density is N(u; 0, I)·exp(ρ(u))."""
