"""Analyses of a model or a result: allocation, pricing, ruin, backtests and cross-checks."""
