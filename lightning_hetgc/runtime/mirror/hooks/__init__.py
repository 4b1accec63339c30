"""The hooks that rank 0 alone runs: which batch they get, and what they are told about the ranks."""
