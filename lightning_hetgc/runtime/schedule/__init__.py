"""The master's decisions. There are no threads, clocks or I/O here, so a test can replay any order of events."""
