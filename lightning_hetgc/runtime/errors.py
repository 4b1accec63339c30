"""The errors that the runtime raises, and the logger that it reports to."""

import logging

from lightning.fabric.utilities import exceptions
from lightning_fabric.utilities import exceptions as standalone_exceptions

# A child of Lightning's logger, so that it is shown and silenced together with Lightning's own lines.
log = logging.getLogger("lightning.pytorch.hetgc")

# The exit status of a worker that a restart would not help (EX_CONFIG in sysexits.h).
NO_RESTART = 78


class UnsupportedError(exceptions.MisconfigurationException, standalone_exceptions.MisconfigurationException):
    """The script does something under which the trained model could not be exact."""


class MismatchError(RuntimeError):
    """A worker's model, data or protocol differs from the master's."""


class WorkerError(RuntimeError):
    """The workers cannot produce the step."""


class NoWorkersError(WorkerError):
    """Every worker is lost."""


class LinkClosed(ConnectionError):
    """The other end of a link is gone, or sent something that is not a message."""


def leave(rank: int, reason: str, status: int = NO_RESTART) -> SystemExit:
    """Say why a worker's process ends, and return the exception that ends it."""
    log.warning("hetgc: rank %d exits: %s", rank, reason)
    return SystemExit(status)


def name_ranks(ranks: "list[int] | set[int] | tuple[int, ...]") -> str:
    return f"rank{'s' if len(ranks) != 1 else ''} {', '.join(map(str, sorted(ranks)))}"
