"""Manual optimization: rank 0 runs `training_step` for real, and each backward pass in it is a step of the cluster."""
