"""Comparing schemes over many trials, in simulation or on a bench."""
