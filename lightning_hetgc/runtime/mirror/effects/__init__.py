"""From the workers to the master: what `training_step` does besides returning a loss, applied once for the step."""
