"""Links between any two ranks, made when they are first needed and then kept. The end that wants data calls."""

import contextlib
import threading
import uuid
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from lightning_hetgc.runtime.errors import LinkClosed
from lightning_hetgc.runtime.protocol.authentication import Secret
from lightning_hetgc.runtime.protocol.relaying import Address
from lightning_hetgc.runtime.transport.links import Link, device_for
from lightning_hetgc.runtime.transport.threads import join_all

_HANDSHAKE_SECONDS = 2.0
_LONGEST_HANDSHAKE = 12 * _HANDSHAKE_SECONDS
_MOST_KEPT = 8  # of the links that this rank has called for


class _Exchange(dist.Store):
    """Stands in for a store, in which the two ends would tell Gloo their addresses."""

    def __init__(self, secret: Secret, send: Callable[[str, bytes], None]) -> None:
        super().__init__()
        self.secret, self._send = secret, send
        self._values: dict[str, bytes] = {}
        self._changed, self._closed = threading.Condition(), False

    def take(self, key: str, value: bytes) -> None:
        with self._changed:
            self._values[key] = value
            self._changed.notify_all()

    def set(self, key: str, value: Any) -> None:
        self.take(key, bytes(value))
        self._send(key, bytes(value))

    def get(self, key: str) -> bytes:
        self.wait([key])
        return self._values[key]

    def wait(self, keys: list[str], timeout: timedelta | None = None) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._closed or self.check(keys), _HANDSHAKE_SECONDS)
        if self._closed or not self.check(keys):
            raise RuntimeError("the other end of the link did not give its address in time")

    def check(self, keys: list[str]) -> bool:
        return all(key in self._values for key in keys)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()


class PeerConnections:
    def __init__(
        self,
        rank: int,
        secret: Secret,
        own_address: Callable[[int], str],
        send: Callable[[Address], None],
        serve: Callable[[Link], None],
    ) -> None:
        """`own_address` is where a given rank finds this one. `serve` answers a caller until its link closes."""
        self._rank, self._secret, self._own_address, self._send, self._serve = rank, secret, own_address, send, serve
        self._lock = threading.Lock()
        self._idle: dict[int, Link] = {}  # by the rank that was called, least recently used first
        self._served: dict[int, tuple[str, Link | None]] = {}  # by caller: its newest token, and that link once open
        self._exchanges: dict[str, _Exchange] = {}
        self._threads: list[threading.Thread] = []
        self._closed = False

    def take(self, rank: int) -> Link:
        """A link to `rank` for the caller's sole use. One that was kept may turn out to be closed."""
        with self._lock:
            if (link := self._idle.pop(rank, None)) is not None:
                return link
            token = uuid.uuid4().hex
            exchange = self._exchange(rank, token, calling=True)
        return self._open(rank, token, exchange, calling=True)

    def give_back(self, rank: int, link: Link) -> None:
        with self._lock:
            surplus = [self._idle.pop(rank)] if rank in self._idle else []
            self._idle[rank] = link
            while len(self._idle) > (0 if self._closed else _MOST_KEPT):
                surplus.append(self._idle.pop(next(iter(self._idle))))
        for each in surplus:
            each.close()

    def hear(self, address: Address) -> None:
        caller, token = address.sender, address.token
        former = None
        with self._lock:
            exchange = self._exchanges.get(token)
            if is_new := exchange is None and address.calling and not self._closed:
                exchange = self._exchange(caller, token, calling=False)
                # One link for each caller, so that none is left over from a caller that was cut off.
                (_, former), self._served[caller] = self._served.get(caller, ("", None)), (token, None)
        if exchange is not None:
            exchange.take(address.key, address.value)
        if former is not None:
            former.close()
        if is_new:
            self.start(lambda: self._answer(caller, token), f"serve-{caller}")

    def start(self, work: Callable[[], None], name: str) -> None:
        """Run `work` in a thread that `close` waits for."""
        thread = threading.Thread(target=work, name=f"hetgc-{name}", daemon=True)
        with self._lock:
            self._threads = [*(each for each in self._threads if each.is_alive()), thread]
            thread.start()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            links = [*self._idle.values(), *(link for _, link in self._served.values() if link is not None)]
            exchanges, threads, self._idle = list(self._exchanges.values()), self._threads, {}
        for exchange in exchanges:
            exchange.close()
        for link in links:
            link.close()
        join_all(threads, _HANDSHAKE_SECONDS, _LONGEST_HANDSHAKE)

    def _exchange(self, other: int, token: str, calling: bool) -> _Exchange:
        def send(key: str, value: bytes) -> None:
            self._send(Address(self._rank, other, token, calling, key, value))

        self._exchanges[token] = _Exchange(self._secret.within(f"relay/{token}"), send)
        return self._exchanges[token]

    def _open(self, other: int, token: str, exchange: _Exchange, calling: bool) -> Link:
        try:
            return Link(exchange, device_for(self._own_address(other)), not calling, _HANDSHAKE_SECONDS)
        except RuntimeError as error:
            raise LinkClosed(str(error)) from None
        finally:
            with self._lock:
                del self._exchanges[token]

    def _answer(self, caller: int, token: str) -> None:
        with contextlib.suppress(LinkClosed):
            link = self._open(caller, token, self._exchanges[token], calling=False)
            try:
                with self._lock:
                    if self._closed or self._served.get(caller) != (token, None):
                        return
                    self._served[caller] = token, link
                self._serve(link)
            finally:
                link.close()
                with self._lock:
                    if self._served.get(caller) == (token, link):
                        del self._served[caller]
