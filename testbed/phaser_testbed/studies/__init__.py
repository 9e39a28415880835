"""Comparisons of schemes over many trials: simulated at symbol level, or through a bench's radios."""
