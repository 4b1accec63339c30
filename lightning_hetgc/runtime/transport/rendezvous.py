"""The store where the ranks meet, and its keys.

Every rank runs the same script, so the nth `fit` (or `test`, ...) is the same *call* on all of them. The master
publishes values under the call's name and never waits for a reader. A worker that starts late reads the same values.
"""

import json
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist

from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.transport import sockets

T = TypeVar("T")

_STORE_TIMEOUT = timedelta(seconds=30)
_PROBE_SECONDS = 2.0
_LONGEST_POLL = 0.1
_JOIN_QUEUE = "door"  # the same in every release, so that a worker of another one can be told so


class MasterGone(Exception):
    """The master's process has ended, or cannot be reached for too long."""


class CallOver(BaseException):
    """The master has finished the call that this worker is still preparing for. User code must not catch this."""


@dataclass(frozen=True)
class StoreAddress:
    host: str
    port: int
    job: str | None = None  # tells our master from a later one on the same port
    behind_agent: bool = False  # torchrun's agent has a store on this port, where the master notes its own port


class Rendezvous:
    def __init__(self, address: StoreAddress, store: dist.Store, patience: float, addresses: tuple[str, str]) -> None:
        self.address, self.patience = address, patience
        self.own_address, self.master_address = addresses
        self._store = store

    @classmethod
    def host(cls, address: StoreAddress, listen_on: str) -> "Rendezvous":
        """Open the store on the interface `listen_on`, or on all if that is empty."""
        listener = sockets.listen(listen_on, 0 if address.behind_agent else address.port)
        ours = StoreAddress(listen_on or sockets.LOOPBACK, listener.getsockname()[1], uuid.uuid4().hex)
        store = _client(ours, is_master=True, master_listen_fd=listener.detach())
        store.set("job", str(ours.job))
        if address.behind_agent:
            _client(address).set("venue", f"{ours.port} {ours.job}")
        return cls(ours, store, 0.0, (ours.host, ours.host))

    @classmethod
    def join(cls, address: StoreAddress, patience: float) -> "Rendezvous":
        """Connect. If the address names a job, its master has been there, so a closed port means that it has ended."""
        deadline = time.monotonic() + patience
        while True:
            try:
                # The agent's note may be from before a restart of the job, so it is read anew each time.
                target = _ask_agent(address) if address.behind_agent else address
                addresses = sockets.route(target.host, target.port, _PROBE_SECONDS)
                store = _client(target)
                if store.check(["job"]):
                    job = store.get("job").decode()
                    if target.job in (None, job):
                        return cls(StoreAddress(target.host, target.port, job), store, patience, addresses)
                    if not address.behind_agent:
                        raise MasterGone("another job has taken the master's port")
                problem = "it has not opened the job"
            except (OSError, RuntimeError) as error:
                if isinstance(error, ConnectionRefusedError) and address.job is not None:
                    raise MasterGone("the master has ended") from None
                problem = str(error).partition("\n")[0]
            if time.monotonic() > deadline:
                raise MasterGone(
                    f"rank 0 did not answer at {address.host}:{address.port} within {patience:.0f} s ({problem}). Check"
                    " that it runs and that MASTER_ADDR and MASTER_PORT are right, or raise `timeout`."
                )
            time.sleep(0.2)

    def use(self, operation: Callable[[dist.Store], T]) -> T:
        try:
            return operation(self._store)
        except RuntimeError:
            self._store = Rendezvous.join(self.address, self.patience)._store
        return operation(self._store)

    def end_script(self) -> None:
        """Tell the workers that the master's script will make no more calls."""
        self.use(lambda store: store.set("adjourned", ""))

    def script_has_ended(self) -> bool:
        return self.use(lambda store: store.check(["adjourned"]))

    def private_store(self, prefix: str) -> dist.Store:
        """A connection of its own, for a wait that must not hold up other threads."""
        return dist.PrefixStore(prefix, _client(self.address))

    def close(self) -> None:
        """Drop the store, which closes its port if we host it."""
        self._store = dist.HashStore()


class CallStore:
    """One call of the Trainer, as the ranks see it through the store."""

    def __init__(self, rendezvous: Rendezvous, name: str) -> None:
        self.rendezvous, self.name = rendezvous, name

    def open(self) -> None:
        self.rendezvous.use(lambda store: store.set("latest", self.name))

    def is_latest(self) -> bool:
        return self.rendezvous.use(lambda store: store.get("latest")).decode() == self.name

    def publish(self, key: str, value: object = None) -> None:
        self.rendezvous.use(lambda store: store.set(self._key(key), codec.encode(value)))  # type: ignore[arg-type]

    def has(self, key: str) -> bool:
        return self.rendezvous.use(lambda store: store.check([self._key(key)]))

    def read(self, key: str) -> Any:
        return codec.decode(self.rendezvous.use(lambda store: store.get(self._key(key))))

    def forget(self, *keys: str) -> None:
        self.rendezvous.use(lambda store: [store.delete_key(self._key(key)) for key in keys])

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
        reached = self.wait(key, lambda: unless() or self.rendezvous.script_has_ended())
        if not reached and self.rendezvous.script_has_ended():
            raise MasterGone("the master's script has ended")
        return reached

    def is_over(self) -> bool:
        return self.has("result") or self.rendezvous.script_has_ended()

    def ask_to_join(self, **request: object) -> None:
        """Queue a request for the master. It is bare JSON, which every version of the protocol can read."""
        self.rendezvous.use(lambda store: store.queue_push(self._key(_JOIN_QUEUE), json.dumps(request)))

    def join_requests(self) -> list[bytes]:
        queue = self._key(_JOIN_QUEUE)
        return self.rendezvous.use(lambda store: [store.queue_pop(queue, False) for _ in range(store.queue_len(queue))])

    def link_store(self, token: str) -> dist.Store:
        return self.rendezvous.private_store(self._key(f"link/{token}"))

    def _key(self, key: str) -> str:
        return f"{self.name}/{key}"


def _ask_agent(agent: StoreAddress) -> StoreAddress:
    store = _client(agent)
    if not store.check(["venue"]):
        raise ConnectionError("it has not opened the job")
    port, job = store.get("venue").decode().split()
    return StoreAddress(agent.host, int(port), job)


def _client(address: StoreAddress, **server: Any) -> dist.Store:
    with sockets.not_inherited():
        store = dist.TCPStore(address.host, address.port, timeout=_STORE_TIMEOUT, wait_for_workers=False, **server)
    return sockets.never_freed_in_children(dist.PrefixStore("hetgc", store))
