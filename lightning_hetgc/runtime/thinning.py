"""The one schedule of all checks that are too costly for every step. It counts, and never looks at a clock.

The gap between two checks doubles until it reaches `LONGEST_GAP`.
"""

LONGEST_GAP = 512


def next_after(count: int) -> int:
    """When a check is due again, if the last one was made at `count`."""
    return count + min(max(1, count), LONGEST_GAP)


def is_due(count: int) -> bool:
    """Whether a check that is never made in between is due at this count."""
    return count.bit_count() <= 1 or count % LONGEST_GAP == 0
