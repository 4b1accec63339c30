"""Validation, test and predict with the workers taking part."""
