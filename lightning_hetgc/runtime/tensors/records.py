"""Notices writes to tensors, by their versions and by hashes of their values.

Assignments and the writes that autograd knows of change a tensor's version or its address. A write through `.data`
shows only in the values.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence

import torch
import xxhash
from torch import Tensor

from lightning_hetgc.runtime import thinning, torch_private
from lightning_hetgc.runtime.memory import bytes_of

BYTES_PER_STEP = 1 << 21  # of a model on the host. Hashing all of a large one would cost more than all other checks.

_SMALLEST_WINDOW = 1 << 12
_LARGEST_JOINED = 1 << 18  # bytes. Copying a smaller tensor takes less time than hashing it on its own.
_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def digest(tensor: Tensor) -> int:
    """A hash of a dense tensor's values, which is the same on every device."""
    return xxhash.xxh3_64_intdigest(bytes_of(tensor).data)


def digests(tensors: Sequence[Tensor]) -> list[int]:
    """A hash of each. An accelerator's tensors are not fetched: it adds up their bits, and is waited for once."""
    sums = [_checksum(each) for each in tensors if not each.is_cpu]
    fetched = iter(torch.stack(sums).tolist() if sums else ())
    return [digest(each) if each.is_cpu else next(fetched) for each in tensors]


class TensorRecord:
    """What some tensors were like when the record was last taken.

    Of tensors on the host it hashes `budget` bytes: a window of each, which moves on from one record to the next, and
    everything on the thinning schedule. An accelerator hashes all of its tensors. With no budget, nothing is hashed.
    """

    def __init__(self, budget: float = BYTES_PER_STEP, taken: int = 0) -> None:
        """It goes on from a record that has been `taken` so many times."""
        self._budget, self._taken, self._share = budget, taken, 1.0
        self._tensors: Sequence[Tensor] = ()
        self._on_host: list[Tensor] = []
        self._on_device: list[Tensor] = []
        self._versions: list[int] = []
        self._host_state: list[int] = []
        self._checksums: Tensor | None = None

    def take(self, tensors: Sequence[Tensor]) -> "TensorRecord":
        self._tensors, self._taken = tensors, self._taken + 1
        hashed = tensors if self._budget else ()
        self._on_host, self._on_device = [x for x in hashed if x.is_cpu], [x for x in hashed if not x.is_cpu]
        size = sum(each.nbytes for each in self._on_host)
        self._share = 1.0 if thinning.is_due(self._taken) else min(1.0, self._budget / max(1, size))
        self._versions, self._host_state = torch_private.versions(tensors), self._read_host()
        self._checksums = self._read_device()
        return self

    def has_changed(self) -> bool:
        """Whether any has. This waits for an accelerator, as `differs_on_host` and `differs_on_device` do not."""
        return self.differs_on_host() or bool(self.differs_on_device())

    def differs_on_host(self, restored: Collection[int] = ()) -> bool:
        """Whether a version or a value on the host differs. Those at the `restored` positions may have new versions."""
        versions = torch_private.versions(self._tensors)
        for position in restored:
            versions[position] = self._versions[position]
        return versions != self._versions or self._read_host() != self._host_state

    def differs_on_device(self) -> Tensor | bool:
        """Whether values on an accelerator differ. The answer stays there, to be fetched along with other numbers."""
        now = self._read_device()
        if now is None or self._checksums is None:
            return False
        return now.shape != self._checksums.shape or (now != self._checksums).any()

    @torch.no_grad()
    def _read_host(self) -> list[int]:
        with torch_private.plain_tensors():
            windows = self._on_host if self._share == 1 else map(self._window, self._on_host)
            return [*map(torch_private.address, self._on_host), *map(digest, _small_ones_joined(windows))]

    @torch.no_grad()
    def _read_device(self) -> Tensor | None:
        return torch.stack([*map(_checksum, _small_ones_joined(self._on_device))]) if self._on_device else None

    def _window(self, tensor: Tensor) -> Tensor:
        size = max(_SMALLEST_WINDOW // tensor.itemsize, int(tensor.numel() * self._share))
        if size >= tensor.numel():
            return tensor
        # Of its memory, so that a tensor in another order, such as channels last, need not be copied.
        span = 1 + sum((length - 1) * stride for length, stride in zip(tensor.shape, tensor.stride(), strict=True))
        size = min(size, span)
        start = min(self._taken % math.ceil(span / size) * size, span - size)
        return tensor.as_strided((size,), (1,), tensor.storage_offset() + start)


def _small_ones_joined(tensors: Iterable[Tensor]) -> Iterator[Tensor]:
    small = defaultdict(list)
    for each in tensors:
        if each.nbytes > _LARGEST_JOINED:
            yield each
        else:
            small[each.dtype].append(each)
    yield from map(torch_private.flattened, small.values())


def bits_of(tensor: Tensor) -> Tensor:
    """The same memory as integers."""
    values = torch.view_as_real(tensor.detach().resolve_conj()) if tensor.is_complex() else tensor.detach()
    return values.view(_INTEGERS[values.itemsize])


def _checksum(tensor: Tensor) -> Tensor:
    """A sum in a wider type than the tensor's would copy it first."""
    bits = bits_of(tensor)
    if bits.is_contiguous() and not bits.nbytes % 8 and not bits.storage_offset() * bits.itemsize % 8:
        bits = bits.view(-1).view(torch.int64)
    return bits.sum(dtype=bits.dtype).long()
