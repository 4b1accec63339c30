"""Keeps account of where the ranks' time goes, and says who is slow and why. It changes no decision."""
