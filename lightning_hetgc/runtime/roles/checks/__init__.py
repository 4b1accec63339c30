"""Keeps a wrong result of one rank out of the model."""
