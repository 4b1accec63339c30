"""Collectives in `training_step`. Each is a round, in which every call runs as far as that collective."""
