"""Starts, numbers, restarts and ends the processes of a job."""
