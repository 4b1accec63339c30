"""What an evaluation step does on a worker, and whether doing that again on rank 0 gives one device's result."""
