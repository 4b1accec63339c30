"""Decides whether the ranks' batches may be cut into parts, by trying it on rank 0."""
