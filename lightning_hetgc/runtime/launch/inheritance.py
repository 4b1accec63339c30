"""What a child that runs the script again takes over from its parent. That happens when it imports this package."""

import base64
import os

from lightning_hetgc.runtime.data.seeding import global_states, restore_global_states
from lightning_hetgc.runtime.processes import become_child
from lightning_hetgc.runtime.protocol import codec

_PARENT, _STREAMS = "HETGC_PARENT", "HETGC_RANDOM_STATE"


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
