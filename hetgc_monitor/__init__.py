"""A run's record, and the commands that show it.

This is a package of its own because importing `lightning_hetgc` imports torch, which takes seconds. None of its
names is public.
"""
