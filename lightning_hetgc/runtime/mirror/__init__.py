"""Carries the user's state to the workers and the effects of `training_step` back, and checks both."""
