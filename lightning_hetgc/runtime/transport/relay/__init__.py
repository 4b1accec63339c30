"""Passes weights and sums from host to host, over links that bypass the master."""
