"""Requests to join: how a worker leaves one in the store, and which of them the master grants."""

import base64
import contextlib
import json
from collections import Counter
from dataclasses import dataclass, fields
from typing import Any

import torch.distributed as dist

from lightning_hetgc.coding.arguments import MOST_WORKERS
from lightning_hetgc.runtime.errors import log
from lightning_hetgc.runtime.processes import allow_more_files
from lightning_hetgc.runtime.protocol.messages import PROTOCOL
from lightning_hetgc.runtime.transport import sockets
from lightning_hetgc.runtime.transport.rendezvous import TrainerCallStore

_KEY = "door"
_EMPTY = b"\n"
_MOST_REQUESTS, _MOST_BYTES, _MOST_SWAPS = 2 * MOST_WORKERS, 4 << 20, 100  # a flood must not hold up the timeouts
_FILES_PER_WORKER, _SPARE_FILES = 12, 128  # a worker takes nine, and more while its link opens
_TRIES_IF_TRANSLATED = 2

NEEDS_ROUTE = (
    "Links use ports that the system chooses, between the two hosts' own addresses, and either end may call. Use host"
    " networking, or put the hosts on one private network or VPN and name its interface in GLOO_SOCKET_IFNAME."
)


@dataclass(frozen=True)
class JoinRequest:
    """Without a `token` it only says that the rank is there, or gives the `error` that keeps it out."""

    protocol: int
    rank: int
    world_size: int
    late_joiner: bool = False
    token: str = ""
    error: str = ""
    address: str = ""  # the master's, as the worker has dialled it
    own_address: str = ""
    near: bool = False
    host: int = 0
    hardware: str = ""
    hostname: str = ""
    process: str = ""  # tells one of a rank's processes from another

    def __post_init__(self) -> None:
        if any(type(getattr(self, each.name)) is not each.type for each in fields(self)):
            raise TypeError("a field has the wrong type")


def request_join(call: TrainerCallStore, asked: JoinRequest) -> None:
    """Leave a request. It is sealed JSON, which every version of the protocol can read."""
    line = base64.b64encode(call.rendezvous.secret.seal(call.key(_KEY), json.dumps(vars(asked)).encode())).decode()
    call.rendezvous.use(lambda store: store.append(call.key(_KEY), f"\n{line}\n"))  # type: ignore[attr-defined]


def make_room(workers: int) -> str | None:
    """Let the master hold links to so many more workers. Return the obstacle, if there is one."""
    return allow_more_files(_FILES_PER_WORKER * workers + _SPARE_FILES)


class JoinQueue:
    def __init__(self, call: TrainerCallStore, world_size: int) -> None:
        self._call, self._world_size = call, world_size
        self._tokens: set[str] = set()
        self._failed_links: Counter[int] = Counter()
        self._ignored = 0

    def take_requests(self) -> list[tuple[JoinRequest, str | None]]:
        """The new requests, each with the reason for its refusal if it is refused."""
        answered: list[tuple[JoinRequest, str | None]] = []
        for line in self._call.rendezvous.use(self._drain)[:_MOST_REQUESTS]:
            try:
                request = self._parse(line)
                refusal = request.error or self._refusal(request, len(answered) + 1)
            except Exception as error:
                self._ignored += 1
                if self._ignored.bit_count() == 1:
                    log.warning("hetgc: ignored a request to join, %d so far (%.200r)", self._ignored, error)
            else:
                answered.append((request, refusal))
        return answered

    def answer(self, request: JoinRequest, refusal: str | None) -> None:
        if request.token:
            self._call.publish(f"answer/{request.token}", refusal)

    def address_for(self, request: JoinRequest) -> str:
        """Where the master's end of the link listens. It cannot on the address of a service or a gateway."""
        return request.address if sockets.is_ours(request.address) else sockets.source_for(request.own_address)

    def note_link(self, request: JoinRequest, opened: bool) -> None:
        self._failed_links[request.rank] = 0 if opened else self._failed_links[request.rank] + 1

    def _drain(self, store: dist.Store) -> list[bytes]:
        key = self._call.key(_KEY)
        swap: Any = store.compare_set
        text, now = _EMPTY, swap(key, _EMPTY, _EMPTY)
        for _ in range(_MOST_SWAPS):
            if now == _EMPTY or len(text := now) > _MOST_BYTES:
                break
            now = swap(key, text, _EMPTY)  # it fails if a request has been added meanwhile
        if now != _EMPTY:
            store.delete_key(key)
        return [*filter(None, text.split(b"\n"))]

    def _parse(self, line: bytes) -> JoinRequest:
        if (text := self._call.rendezvous.secret.unseal(self._call.key(_KEY), base64.b64decode(line))) is None:
            raise PermissionError("it is not sealed with the job's secret")
        values: dict[str, Any] = json.loads(text)
        request = JoinRequest(**{each.name: values[each.name] for each in fields(JoinRequest) if each.name in values})
        if request.token in self._tokens:
            raise PermissionError("it repeats an earlier one")
        self._tokens.update(filter(None, [request.token]))
        return request

    def _refusal(self, request: JoinRequest, waiting: int) -> str | None:
        if request.protocol != PROTOCOL:
            return (
                f"it speaks protocol version {request.protocol} and the master version {PROTOCOL}. Install the same"
                " release of lightning_hetgc everywhere."
            )
        if request.late_joiner and request.rank > MOST_WORKERS:
            return f"a job can have {MOST_WORKERS} workers, counting those that have left."
        ranks = range(self._world_size, MOST_WORKERS + 1) if request.late_joiner else range(1, self._world_size)
        if request.world_size != self._world_size or request.rank not in ranks:
            return f"it was started as one of {request.world_size} ranks, and the master as one of {self._world_size}."
        if request.late_joiner and (obstacle := make_room(waiting)) is not None:
            return f"rank 0 has no room for it: {obstacle}"
        if request.token and not sockets.is_ours(request.address) and not self._may_reach(request):
            return (
                f"it finds rank 0 at {request.address}, which is no address of that host's, and no link between its own"
                f" address {request.own_address} and rank 0's could be opened. {NEEDS_ROUTE}"
            )
        return None

    def _may_reach(self, request: JoinRequest) -> bool:
        if self._failed_links[request.rank] >= _TRIES_IF_TRANSLATED:
            del self._failed_links[request.rank]  # a process that is started later gets its own tries
            return False
        with contextlib.suppress(OSError):
            return bool(self.address_for(request))
        return False
