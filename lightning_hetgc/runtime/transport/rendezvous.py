"""The store where the ranks meet, and its keys.

Every rank runs the same script, so the nth `fit` (or `test`, ...) is the same *call* on all of them. The master
publishes values under the call's name and never waits for a reader. A worker that starts late reads the same values.
"""

import functools
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.authentication import Secret
from lightning_hetgc.runtime.transport import sealed_store, sockets
from lightning_hetgc.runtime.transport.sealed_store import LinkStore

T = TypeVar("T")

_STORE_TIMEOUT = timedelta(seconds=30)
_PROBE_SECONDS = 2.0
_CHUNK = 4 << 20  # the store refuses values above 8 MiB
HANDSHAKE_SECONDS = 5.0


class MasterGone(Exception):
    """The master's process has ended, or cannot be reached for too long."""


class TrainerCallOver(BaseException):
    """The master has finished the call that this worker is still preparing for. User code must not catch this."""


@dataclass(frozen=True)
class StoreAddress:
    host: str
    port: int
    job: str | None = None  # tells our master from a later one on the same port
    behind_agent: bool = False  # torchrun's agent has a store on this port, where the master notes its own port


class Rendezvous:
    def __init__(
        self, address: StoreAddress, store: dist.Store, patience: float, addresses: tuple[str, str], secret: Secret
    ) -> None:
        self.address, self.patience = address, patience
        self.own_address, self.master_address = addresses
        self.job_secret, self.secret = secret, secret.within(str(address.job))
        self._store = store
        self._server: dist.Store | None = None

    @classmethod
    def host(cls, address: StoreAddress, listen_on: str, secret: Secret) -> "Rendezvous":
        """Open the store on the interface `listen_on`, or on all if that is empty."""
        listener = sockets.listen(listen_on, 0 if address.behind_agent else address.port)
        ours = StoreAddress(listen_on or sockets.LOOPBACK, listener.getsockname()[1], uuid.uuid4().hex)
        server = torch_private.store_server(listener, functools.partial(_client, ours, is_master=True))
        store = _client(ours)  # a connection that fails can then be replaced, and the server lives on
        sealed_store.put(store, secret.within(str(ours.job)), "proof", b"")
        store.set("secret in", "file" if secret.file else "variable")
        store.set("job", str(ours.job))
        if address.behind_agent:
            _client(address).set("venue", f"{ours.port} {ours.job}")
        hosting = cls(ours, store, _STORE_TIMEOUT.total_seconds(), (ours.host, ours.host), secret)
        hosting._server = server
        return hosting

    @classmethod
    def join(cls, address: StoreAddress, patience: float, secret: Secret) -> "Rendezvous":
        """Connect. If the address names a job, its master has been there, so a closed port means that it has ended."""
        deadline = time.monotonic() + patience
        while True:
            try:
                target, addresses, store = _dial(address)
                if store.check(["job"]):
                    job = store.get("job").decode(errors="replace")
                    if target.job in (None, job):
                        _check_secret(store, secret.within(job), target)
                        return cls(StoreAddress(target.host, target.port, job), store, patience, addresses, secret)
                    if target == address:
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
            self._store = Rendezvous.join(self.address, self.patience, self.job_secret)._store
        return operation(self._store)

    def put(self, key: str, data: bytes) -> None:
        self.use(lambda store: sealed_store.put(store, self.secret, key, data))

    def peek(self, key: str) -> bytes | None:
        return self.use(lambda store: sealed_store.peek(store, self.secret, key))

    def count(self, key: str, amount: int) -> int:
        """Add to a counter, and return what it was. That is not signed, so the master checks what comes of it."""
        return self.use(lambda store: store.add(key, amount)) - amount

    def end_script(self) -> None:
        """Tell the workers that the master's script will make no more calls."""
        self.put("ended", b"")

    def script_has_ended(self) -> bool:
        return self.peek("ended") is not None

    def link_store(self, prefix: str) -> LinkStore:
        """A connection of its own, since a link is opened by a thread of its own."""
        return LinkStore(_client(self.address), self.secret.within(prefix), HANDSHAKE_SECONDS)

    def close(self) -> None:
        """Drop the store, which closes its port if we host it."""
        self._store, self._server = dist.HashStore(), None


class TrainerCallStore:
    """One call of the Trainer, as the ranks see it through the store."""

    def __init__(self, rendezvous: Rendezvous, name: str) -> None:
        self.rendezvous, self.name = rendezvous, name

    def open(self) -> None:
        self.rendezvous.put("latest", self.name.encode())

    def is_latest(self) -> bool:
        return self.rendezvous.peek("latest") in (None, self.name.encode())

    def publish(self, key: str, value: object = None) -> None:
        """A value of any size. Its first chunk is written last and counts the others, so a reader finds them all."""
        data = codec.encode(value)
        starts = range(_CHUNK, len(data), _CHUNK)
        for number, start in enumerate(starts):
            self.rendezvous.put(self.key(f"{key}/chunk/{number}"), data[start : start + _CHUNK])
        self.rendezvous.put(self.key(key), len(starts).to_bytes(4) + data[:_CHUNK])

    def has(self, key: str) -> bool:
        return self.rendezvous.peek(self.key(key)) is not None

    def read(self, key: str) -> Any:
        first = self._chunk(key)
        rest = (self._chunk(f"{key}/chunk/{number}") for number in range(int.from_bytes(first[:4])))
        return codec.decode(b"".join([first[4:], *rest]))

    def forget(self, *keys: str) -> None:
        self.rendezvous.use(lambda store: sealed_store.delete(store, self.rendezvous.secret, *map(self.key, keys)))

    def withdraw(self, keys: list[str]) -> None:
        """Values of any size, which somebody may be reading."""
        for key in keys:
            chunks = int.from_bytes(self._chunk(key)[:4])
            self.forget(key, *(f"{key}/chunk/{number}" for number in range(chunks)))

    def wait(self, key: str, unless: Callable[[], bool]) -> bool:
        """Wait until the key is there and return True, or until `unless()` holds without it and return False."""
        return sealed_store.poll(lambda: self.has(key), unless)

    def wait_for_master(self, key: str, unless: Callable[[], bool] = bool) -> bool:
        """Wait for a key that the master's script may never get to."""
        reached = self.wait(key, lambda: unless() or self.rendezvous.script_has_ended())
        if not reached and self.rendezvous.script_has_ended():
            raise MasterGone("the master's script has ended")
        return reached

    def is_over(self) -> bool:
        return self.has("result") or self.rendezvous.script_has_ended()

    def link_store(self, token: str) -> LinkStore:
        return self.rendezvous.link_store(self.key(f"link/{token}"))

    def forget_link(self, token: str) -> None:
        secret = self.rendezvous.secret.within(self.key(f"link/{token}"))
        self.rendezvous.use(lambda store: sealed_store.delete(store, secret, "0/0", "0/1"))

    def _chunk(self, key: str) -> bytes:
        if (data := self.rendezvous.peek(self.key(key))) is None:
            raise MasterGone(f"something outside the job has overwritten {self.key(key)!r} in rank 0's store")
        return data

    def key(self, key: str) -> str:
        return f"{self.name}/{key}"


def _check_secret(store: dist.Store, secret: Secret, address: StoreAddress) -> None:
    if sealed_store.peek(store, secret, "proof") is not None:
        return
    if not store.check(["secret in"]):
        fix = "It runs another release of lightning_hetgc. Install the same one everywhere"
    elif store.get("secret in") != b"file":
        fix = "Set HETGC_SECRET to the same value here as there"
    elif secret.file:
        fix = f"Copy ~/.config/hetgc/secret (or $XDG_CONFIG_HOME/hetgc/secret) from there to {secret.file} here"
    else:
        fix = "Unset HETGC_SECRET here and copy ~/.config/hetgc/secret from there, or set it alike on every host"
    raise MasterGone(f"rank 0 at {address.host}:{address.port} has another secret than this process. {fix}.")


def _dial(address: StoreAddress) -> tuple[StoreAddress, tuple[str, str], dist.Store]:
    """The store of torchrun's agent has a note of the master's port. That may be from before a restart of the job."""
    addresses = sockets.route(address.host, address.port, _PROBE_SECONDS)
    store = _client(address)
    if address.job is None and not store.check(["job"]) and store.check(["venue"]):
        port, job = store.get("venue").decode().split()
        return _dial(StoreAddress(address.host, int(port), job))
    return address, addresses, store


def _client(address: StoreAddress, **server: Any) -> dist.Store:
    with sockets.not_inherited():
        store = dist.TCPStore(address.host, address.port, timeout=_STORE_TIMEOUT, wait_for_workers=False, **server)
    return sockets.never_freed_in_children(dist.PrefixStore("hetgc", store))
