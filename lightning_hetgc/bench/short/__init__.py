"""Experiments at the step lengths that users have, with default settings and measured speeds."""
