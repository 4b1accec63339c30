"""Heterogeneity-aware gradient coding for PyTorch Lightning."""
