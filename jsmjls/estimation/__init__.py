"""Estimating a semi-Markov process from observed stays, by maximum likelihood."""
