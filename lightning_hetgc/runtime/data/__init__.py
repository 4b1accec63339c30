"""From the user's sampler to the batch of one partition."""
