"""The errors that the runtime raises, and the logger that it reports to."""

import logging
import re
import warnings

from lightning.fabric.utilities import exceptions
from lightning_fabric.utilities import exceptions as standalone_exceptions

# A child of Lightning's logger, so that it is shown and silenced together with Lightning's own lines.
log = logging.getLogger("lightning.pytorch.hetgc")

# The exit status of a worker that a restart would not help (EX_CONFIG in sysexits.h).
NO_RESTART = 78


class UnsupportedError(exceptions.MisconfigurationException, standalone_exceptions.MisconfigurationException):
    """The script does something under which the trained model could not be exact."""


class InputError(Exception):
    """A file or a variable of the user's is at fault. The message says which, and a traceback would only bury that."""


class VariableError(InputError, ValueError):
    """An environment variable has a value that cannot be meant."""


class CheckpointError(InputError, OSError, RuntimeError):
    """The file is not a whole checkpoint. torch raises either of the other two for one."""


class MismatchError(RuntimeError):
    """A worker's model, data or protocol differs from the master's."""


class WorkerError(RuntimeError):
    """The workers cannot produce the step."""

    classes: tuple[str, ...] = ()  # of the exception that the user's code raised there


class ClusterError(WorkerError):
    """The cluster cannot go on, though nothing is wrong with the script. Rank 0 saves a checkpoint."""


class NoWorkersError(ClusterError):
    """Every worker is lost."""


class FaultyRankError(ClusterError):
    """A rank computes wrongly, and cannot be told from another or done without."""


class LinkClosed(ConnectionError):
    """The other end of a link is gone, or sent something that is not a message."""


class OnceOnly:
    """Gives each warning once, if this rank `speaks`."""

    def __init__(self, speaks: bool = True) -> None:
        self._speaks, self._said = speaks, set[str]()

    def __call__(self, text: str, topic: str | None = None) -> None:
        if self._speaks and (topic or text) not in self._said:
            self._said.add(topic or text)
            warnings.warn(text, stacklevel=2)


def message_of(error: InputError) -> str:
    """Without what a loader's process or the master has put in front of it on its way."""
    return re.split(r"\b(?:Input|Data|Checkpoint)Error: ", str(error))[-1].strip()


def leave(rank: int, reason: str, status: int = NO_RESTART) -> SystemExit:
    """Say why a worker's process ends, and return the exception that ends it."""
    log.warning("hetgc: rank %d exits: %s", rank, reason)
    return SystemExit(status)


def name_ranks(ranks: "list[int] | set[int] | tuple[int, ...]") -> str:
    return f"rank{'s' if len(ranks) != 1 else ''} {', '.join(map(str, sorted(ranks)))}"
