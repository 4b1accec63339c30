"""Ends the threads that may be in the middle of opening a link."""

import atexit
import threading
import time
from collections.abc import Iterable


def join_all(threads: Iterable[threading.Thread], seconds: float, at_exit: float) -> None:
    """A handshake with a frozen rank cannot be interrupted. Its return during shutdown would abort the process."""
    deadline = time.monotonic() + seconds
    for thread in threads:
        thread.join(max(0.0, deadline - time.monotonic()))
        if thread.is_alive():
            atexit.register(thread.join, at_exit)
