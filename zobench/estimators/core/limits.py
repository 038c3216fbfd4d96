"""Thresholds that the optimizers' warnings and the tables' flags share."""

MOST_PROBE_DRIFT = 0.01
"""Of the weights' norm."""
MOST_SLOPE_NOISE = 0.25
"""The share of noise in the slopes beyond which there is a warning."""
