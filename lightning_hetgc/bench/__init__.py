"""Experiments that measure the strategy. Nothing in this package is public."""
