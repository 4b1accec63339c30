"""From the workers' reports to their speeds, and from those to the allocation."""
