"""Markov chains: proposals, execution and convergence diagnostics."""
