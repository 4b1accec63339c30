"""Ties a child process's life, and its random streams, to its parent."""

import base64
import ctypes
import os
import signal
import sys

from lightning_hetgc.runtime import codec
from lightning_hetgc.runtime.errors import NO_RESTART
from lightning_hetgc.runtime.seeding import global_states, restore_global_states

_PR_SET_PDEATHSIG = 1
_PARENT, _STREAMS = "HETGC_PARENT", "HETGC_RANDOM_STATE"


def die_with_parent(parent: int | None = None) -> None:
    """On Linux, have the kernel kill this process, even a frozen one, when the thread that started it ends."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if parent is not None and os.getppid() != parent:
        os._exit(NO_RESTART)


def become_child(parent: int) -> None:
    die_with_parent(parent)
    # Ctrl-C reaches the whole process group. The parent handles it, and ends its children.
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def script_environment() -> dict[str, str]:
    """What a child that runs the script again needs from us."""
    return {_PARENT: str(os.getpid()), _STREAMS: base64.b64encode(codec.encode(_STREAMS_AT_IMPORT)).decode()}


def _adopt_script_environment() -> None:
    if _PARENT in os.environ:
        become_child(int(os.environ.pop(_PARENT)))
        # An unseeded script then makes the same random split, or random data, in every process.
        restore_global_states(codec.decode(base64.b64decode(os.environ.pop(_STREAMS))))


_adopt_script_environment()
_STREAMS_AT_IMPORT = global_states()
