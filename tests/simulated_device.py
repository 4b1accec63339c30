"""A simulated accelerator, on which the device path runs without one. It counts what crosses between it and the host.

Its tensors wrap CPU tensors. As on a GPU, it has a random generator of its own, refuses to mix its tensors with the
host's, and can break for good. What a side stream is given happens only when something waits for it, so a missing wait
shows as a wrong value. It says nothing about time.
`install` changes torch for the rest of the process.
"""

import contextlib
import functools
import threading
import types
import weakref
import zlib
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch.accelerators import Accelerator
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils import backend_registration

from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.tensors import cuda_ipc
from lightning_hetgc.runtime.transport import shared_memory
from lightning_hetgc.runtime.transport.shared_memory import Segment

NAME = "simulated"
UPLOADS, DOWNLOADS, READS, UNPINNED = "uploads", "downloads", "reads", "unpinned bytes"
COPIED, ASIDE = "bytes that have crossed", "bytes that have crossed on a side stream"
IS_POSSIBLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")  # not in torch 2.6

_aten = torch.ops.aten


class State:
    counts: Counter[str] = Counter()  # noqa: RUF012
    model = "Simulated 1"  # each draws other numbers from one seed
    broken = False
    generator = torch.Generator("cpu")
    pinned: dict[int, int] = {}  # noqa: RUF012


class _Thread(threading.local):
    stream: "Stream | None" = None  # None is the default stream, which does everything at once
    has_device = has_waited = False


_thread, _running = _Thread(), threading.RLock()


class Stream:
    def __init__(self, device: object = None) -> None:
        self.waiting: deque[Any] = deque()
        self.given = self.done = 0

    def record_event(self) -> "Event":
        return Event(self, self.given)

    def wait_event(self, event: "Event") -> None:
        _thread.has_waited = True
        event.synchronize()


@dataclass
class Event:
    stream: Stream
    given: int

    def synchronize(self) -> None:
        with _running:
            while self.stream.done < self.given:
                self.stream.waiting.popleft()()
                self.stream.done += 1


_DEFAULT = Stream()


@contextlib.contextmanager
def _in_thread(**values: Any) -> Iterator[None]:
    before = {name: getattr(_thread, name) for name in values}
    vars(_thread).update(values)
    try:
        yield
    finally:
        vars(_thread).update(before)


class _OnDevice(Tensor):
    hosted: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def wrap(cls, hosted: Tensor) -> "_OnDevice":
        form = hosted.shape, hosted.stride(), hosted.storage_offset()
        device = torch.device(NAME, 0)
        with torch.inference_mode(hosted.is_inference()):  # a view is of its base's kind, in either mode
            outer: _OnDevice = Tensor._make_wrapper_subclass(cls, *form, dtype=hosted.dtype, device=device)
        outer.hosted = hosted
        return outer

    @classmethod
    def __torch_dispatch__(cls, op: Any, kinds: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _execute(op, *args, **(kwargs or {}))

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def __repr__(self, *, tensor_contents: Any = None) -> Any:
        return f"{self.hosted!r} on {NAME}"


def _execute(op: Any, *args: Any, **kwargs: Any) -> Any:
    if State.broken and not op.is_view:
        raise RuntimeError("device error: an illegal memory access was encountered")
    if op.__name__.startswith("_foreach_") and len({each.dtype for each in args[0]}) > 1:
        raise RuntimeError(f"{op} got a list of mixed dtypes, which CUDA may corrupt")
    tensors = [each for each in pytree.tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
    target = kwargs.get("device")
    to_device = target.type == NAME if target is not None else any(isinstance(each, _OnDevice) for each in tensors)
    _account(op, tensors, to_device)
    outers = {id(getattr(each, "hosted", each)): each for each in tensors if not op.is_view}
    args, kwargs = pytree.tree_map_only(_OnDevice, lambda each: each.hosted, (args, kwargs))
    if target is not None:
        kwargs["device"] = torch.device("cpu")
    if (stream := _thread.stream) is not None and not op.is_view:
        assert op in (_aten.copy_.default, _aten._foreach_copy_.default), f"{op} would allocate on a side stream"
        assert _thread.has_waited, "a side stream must first wait for the one that has used its memory"
        with _running:
            stream.waiting.append(torch.inference_mode()(functools.partial(op, *args, **kwargs)))
            stream.given += 1
        return tensors[0] if op is _aten.copy_.default else None
    if torch.Tag.nondeterministic_seeded in op.tags:
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(State.generator.get_state())
            result = op(*args, **kwargs)
            State.generator.set_state(torch.get_rng_state())
    else:
        result = op(*args, **kwargs)

    def outer(each: Tensor) -> Tensor:
        return outers[id(each)] if id(each) in outers else _OnDevice.wrap(each) if to_device else each

    return pytree.tree_map_only(Tensor, outer, result)


def _account(op: Any, tensors: list[Tensor], to_device: bool) -> None:
    on_host = [each for each in tensors if not isinstance(each, _OnDevice)]
    if op is _aten.copy_.default and on_host:
        State.counts[UPLOADS if isinstance(tensors[0], _OnDevice) else DOWNLOADS] += 1
        State.counts.update({COPIED: on_host[0].nbytes, ASIDE: on_host[0].nbytes * (_thread.stream is not None)})
        address = on_host[0].data_ptr()
        if not any(start <= address < start + size for start, size in State.pinned.items()):
            State.counts[UNPINNED] += on_host[0].nbytes
    elif op is _aten._to_copy.default and bool(on_host) == to_device:
        State.counts[UPLOADS if to_device else DOWNLOADS] += 1
        State.counts.update(dict.fromkeys((UNPINNED, COPIED), tensors[0].nbytes))
    elif op in (_aten._local_scalar_dense.default, _aten.equal.default, _aten.nonzero.default):
        State.counts[READS] += 1
    elif any(each.dim() for each in on_host) and len(on_host) < len(tensors) and "index" not in op.__name__:
        raise RuntimeError(f"{op} got tensors on both {NAME} and the CPU")


def _pin(address: int, size: int, flags: int) -> int:
    assert _thread.has_device, "this would open a context on the first device"
    assert not any(start < address + size and address < start + length for start, length in State.pinned.items())
    State.pinned[address] = size
    return 0


def _seed(seed: int) -> None:
    State.generator.manual_seed(seed ^ zlib.crc32(State.model.encode()))


class _Backend:
    manual_seed = manual_seed_all = staticmethod(_seed)

    Stream = Stream

    def current_stream(self, device: object = None) -> Stream:
        return _thread.stream or _DEFAULT

    def stream(self, stream: Stream) -> Any:
        return _in_thread(stream=None if stream is _DEFAULT else stream, has_waited=False)

    def device(self, device: object) -> Any:
        return _in_thread(has_device=True)

    def get_rng_state(self, device: object = None) -> Tensor:
        return State.generator.get_state()

    def set_rng_state(self, state: Tensor, device: object = None) -> None:
        State.generator.set_state(state)

    def get_device_name(self, device: object = None) -> str:
        return State.model

    def get_amp_supported_dtype(self) -> list[torch.dtype]:
        return [torch.bfloat16]

    def cudart(self) -> object:
        return types.SimpleNamespace(cudaHostRegister=_pin, cudaHostUnregister=State.pinned.pop)


class SimulatedAccelerator(Accelerator):
    def setup_device(self, device: torch.device) -> None:
        pass

    def teardown(self) -> None:
        pass

    @staticmethod
    def parse_devices(devices: Any) -> int:
        return int(devices)

    @staticmethod
    def get_parallel_devices(devices: Any) -> list[torch.device]:
        return [torch.device(NAME, 0)] * int(devices)

    @staticmethod
    def auto_device_count() -> int:
        return 1

    @staticmethod
    def is_available() -> bool:
        return True

    @staticmethod
    def name() -> str:
        return NAME


@functools.cache
def install() -> object:
    """The result holds the registrations, and the cache keeps it."""
    backend = type("Backend", (_Backend, backend_registration._DummyBackendModule), {})
    backend_registration._setup_privateuseone_for_python_backend(NAME, backend())
    library = torch.library.Library("aten", "IMPL")
    # These have no tensor of ours among their arguments, or are called with Python's dispatch switched off.
    for op in (_aten.empty.memory_format, _aten.empty_strided.default, _aten.arange.start_out):
        library.impl(op, functools.partial(_execute, op), "PrivateUse1")
    library.impl("_copy_from", lambda source, target, *_: _execute(_aten.copy_.default, target, source), "PrivateUse1")
    build = torch.tensor

    def tensor(data: Any, *, device: Any = None, **options: Any) -> Tensor:
        return build(data, device="cpu", **options).to(torch.empty(0).device if device is None else device)

    torch.tensor = tensor
    return library


def share_memory() -> None:
    """Stand in for CUDA IPC, with host memory that processes share."""

    def allocate(size: int, device: torch.device) -> tuple[Tensor, bytes]:
        segment = Segment(size)
        memory = segment.memory.fill_(255)
        segment.memory = memory[:0].clone()
        weakref.finalize(memory.untyped_storage(), lambda: segment.close())
        return _OnDevice.wrap(memory), codec.encode(segment.handle)

    def attach(handle: bytes, size: int, device: torch.device) -> Tensor:
        if (memory := shared_memory.attach(codec.decode(handle))) is None:
            raise RuntimeError("invalid handle")
        return _OnDevice.wrap(memory)

    cuda_ipc.is_possible = lambda device: device.type == NAME
    cuda_ipc.identity, cuda_ipc.neighbours = lambda device: NAME, lambda device: (NAME,)
    cuda_ipc.allocate, cuda_ipc.attach, cuda_ipc.free_and_total = allocate, attach, lambda device: (1 << 32, 1 << 32)
