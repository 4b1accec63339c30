"""From the master to the workers: notices what changes in the user's objects, packs it, and applies it."""
