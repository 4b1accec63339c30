"""Computes the batches of an accumulation as one task, and hands them to Lightning's loop one by one."""
