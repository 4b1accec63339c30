"""Keeps a call of `training_step` from leaving a trace, unless it is the real one on rank 0."""
