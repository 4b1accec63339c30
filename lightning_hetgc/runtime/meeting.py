"""The store where the ranks meet, and its keys.

Every rank runs the same script, so the nth `fit` (or `test`, ...) is the same *call* on all of them. The master
leaves notes under the call's name and never waits for a reader. A worker that starts late reads the same notes.
"""

import json
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist

from lightning_hetgc.runtime import codec, sockets

T = TypeVar("T")

_STORE_TIMEOUT = timedelta(seconds=30)
_PROBE_SECONDS = 2.0
_LONGEST_POLL = 0.1


class MasterGone(Exception):
    """The master's process has ended, or cannot be reached for too long."""


class CallOver(BaseException):
    """The master has finished the call that this worker is still preparing for. User code must not catch this."""


@dataclass(frozen=True)
class Venue:
    host: str
    port: int
    job: str | None = None  # tells our master from a later one on the same port
    signpost: bool = False  # torchrun keeps a store on this port, in which the master notes where its own is


class Meeting:
    def __init__(self, venue: Venue, store: dist.Store, patience: float, addresses: tuple[str, str]) -> None:
        self.venue, self.patience = venue, patience
        self.own_address, self.master_address = addresses
        self._store = store

    @classmethod
    def host(cls, venue: Venue, listen_on: str) -> "Meeting":
        """Open the store on the interface `listen_on`, or on all if that is empty."""
        listener = sockets.listen(listen_on, 0 if venue.signpost else venue.port)
        ours = Venue(listen_on or sockets.LOOPBACK, listener.getsockname()[1], uuid.uuid4().hex)
        store = _client(ours, is_master=True, master_listen_fd=listener.detach())
        store.set("job", str(ours.job))
        if venue.signpost:
            _client(venue).set("venue", f"{ours.port} {ours.job}")
        return cls(ours, store, 0.0, (ours.host, ours.host))

    @classmethod
    def join(cls, venue: Venue, patience: float) -> "Meeting":
        """Connect. If the venue names a job, its master was there before, and a closed port means that it has ended."""
        deadline = time.monotonic() + patience
        while True:
            try:
                # A signpost may be left from before a restart of the job, so it is read anew each time.
                target = _follow(venue) if venue.signpost else venue
                addresses = sockets.route(target.host, target.port, _PROBE_SECONDS)
                store = _client(target)
                if store.check(["job"]):
                    job = store.get("job").decode()
                    if target.job in (None, job):
                        return cls(Venue(target.host, target.port, job), store, patience, addresses)
                    if not venue.signpost:
                        raise MasterGone("another job has taken the master's port")
                problem = "it has not opened the job"
            except (OSError, RuntimeError) as error:
                if isinstance(error, ConnectionRefusedError) and venue.job is not None:
                    raise MasterGone("the master has ended") from None
                problem = str(error).partition("\n")[0]
            if time.monotonic() > deadline:
                raise MasterGone(
                    f"rank 0 did not answer at {venue.host}:{venue.port} within {patience:.0f} s ({problem}). Check"
                    " that it runs and that MASTER_ADDR and MASTER_PORT are right, or raise `timeout`."
                )
            time.sleep(0.2)

    def use(self, operation: Callable[[dist.Store], T]) -> T:
        try:
            return operation(self._store)
        except RuntimeError:
            self._store = Meeting.join(self.venue, self.patience)._store
        return operation(self._store)

    def adjourn(self) -> None:
        """Tell the workers that the master's script will make no more calls."""
        self.use(lambda store: store.set("adjourned", ""))

    def is_adjourned(self) -> bool:
        return self.use(lambda store: store.check(["adjourned"]))

    def private_store(self, prefix: str) -> dist.Store:
        """A connection of its own, for a wait that must not hold up other threads."""
        return dist.PrefixStore(prefix, _client(self.venue))

    def close(self) -> None:
        """Drop the store, which closes its port if we host it."""
        self._store = dist.HashStore()


class Call:
    """One call of the Trainer, as the ranks see it through the store."""

    def __init__(self, meeting: Meeting, name: str) -> None:
        self.meeting, self.name = meeting, name

    def open(self) -> None:
        self.meeting.use(lambda store: store.set("latest", self.name))

    def is_latest(self) -> bool:
        return self.meeting.use(lambda store: store.get("latest")).decode() == self.name

    def publish(self, key: str, value: object = None) -> None:
        self.meeting.use(lambda store: store.set(self._key(key), codec.encode(value)))  # type: ignore[arg-type]

    def has(self, key: str) -> bool:
        return self.meeting.use(lambda store: store.check([self._key(key)]))

    def read(self, key: str) -> Any:
        return codec.decode(self.meeting.use(lambda store: store.get(self._key(key))))

    def forget(self, *keys: str) -> None:
        self.meeting.use(lambda store: [store.delete_key(self._key(key)) for key in keys])

    def wait(self, key: str, unless: Callable[[], bool]) -> bool:
        """Wait until the key is there and return True, or until `unless()` holds without it and return False."""
        pause = 0.002
        while not self.has(key):
            if unless():
                return self.has(key)
            time.sleep(pause)
            pause = min(1.5 * pause, _LONGEST_POLL)
        return True

    def wait_for_master(self, key: str, unless: Callable[[], bool] = bool) -> bool:
        """As `wait`, for a key that the master's script may never get to."""
        reached = self.wait(key, lambda: unless() or self.meeting.is_adjourned())
        if not reached and self.meeting.is_adjourned():
            raise MasterGone("the master's script has ended")
        return reached

    def is_over(self) -> bool:
        return self.has("result") or self.meeting.is_adjourned()

    def knock(self, **note: object) -> None:
        """Leave a note for the master. It is bare JSON, which every version of the protocol can read."""
        self.meeting.use(lambda store: store.queue_push(self._key("door"), json.dumps(note)))

    def notes(self) -> list[bytes]:
        door = self._key("door")
        return self.meeting.use(lambda store: [store.queue_pop(door, False) for _ in range(store.queue_len(door))])

    def link_store(self, token: str) -> dist.Store:
        return self.meeting.private_store(self._key(f"link/{token}"))

    def _key(self, key: str) -> str:
        return f"{self.name}/{key}"


def _follow(signpost: Venue) -> Venue:
    store = _client(signpost)
    if not store.check(["venue"]):
        raise ConnectionError("it has not opened the job")
    port, job = store.get("venue").decode().split()
    return Venue(signpost.host, int(port), job)


def _client(venue: Venue, **server: Any) -> dist.Store:
    with sockets.not_inherited():
        store = dist.TCPStore(venue.host, venue.port, timeout=_STORE_TIMEOUT, wait_for_workers=False, **server)
    return sockets.never_freed_in_children(dist.PrefixStore("hetgc", store))
