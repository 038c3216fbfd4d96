"""Thresholds that the optimizers' warnings and the tables' flags share."""

MOST_PROBE_DRIFT = 0.01
"""Of the weights' norm."""
