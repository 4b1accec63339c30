"""The main thread of the master and of a worker, during one call of the Trainer."""
