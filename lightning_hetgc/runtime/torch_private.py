"""The private parts of torch that the runtime needs."""

import contextlib
import ipaddress
import operator
import socket
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import timedelta
from typing import Any

import torch
import torch._dynamo
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.utils import parametrizations
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.utils._python_dispatch import TorchDispatchMode as TorchDispatchMode
from torch.utils._pytree import tree_leaves as tree_leaves
from torch.utils._pytree import tree_map as tree_map
from torch.utils.data import DataLoader
from torch.utils.data._utils import signal_handling
from torch.utils.hooks import RemovableHandle

from lightning_hetgc.runtime.patching import replaced

# nn.Module's own bookkeeping, as opposed to the state that a user keeps in a module.
MODULE_FIELDS = frozenset(vars(nn.Module())) | {"_compiled_call_impl"}
HOOKS = frozenset({"_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"})
REGISTRIES = frozenset({"_modules", "_parameters", "_buffers"})
MODULE_CONTAINERS = HOOKS | REGISTRIES | {"training"}  # the part of it that decides the gradient

RAW_GRADIENT: Any = Tensor.grad  # the descriptor itself, which passes by our watches on `.grad`

address: Callable[[Tensor], int] = torch._C._data_address  # type: ignore[attr-defined]  # `data_ptr`, for reading
_IS_2_6 = torch.__version__.startswith("2.6.")
_version_of = operator.attrgetter("_version")
_registries_of = operator.attrgetter(*sorted(REGISTRIES))


def gloo_pair(store: Any, rank: int, device: Any, timeout: float) -> Any:
    options = dist.ProcessGroupGloo._Options()  # type: ignore[attr-defined]
    options._devices = [device]
    options._threads = 1
    options._timeout = timedelta(seconds=timeout)
    return dist.ProcessGroupGloo(store, rank, 2, options)


def store_server(listener: socket.socket, make: Callable[..., dist.Store]) -> dist.Store:
    """`make` is a TCPStore's constructor. The server takes over the socket, or at least its port."""
    with listener:
        server = None
        if not _IS_2_6:  # which would log an error as it refuses
            with contextlib.suppress(NotImplementedError):
                server = make(master_listen_fd=listener.fileno())
        if server is None:
            # In torch 2.6 libuv's server takes no socket, and listens everywhere. The older one waits for a client
            # that is cut off in mid-message, so it serves only on loopback.
            if ipaddress.ip_address(listener.getsockname()[0]).is_unspecified:
                listener.close()
                return make()
            server = make(master_listen_fd=listener.fileno(), use_libuv=False)
        listener.detach()
    return server


_dtype_of = operator.attrgetter("dtype")


def copy_each(targets: list[Tensor], sources: list[Tensor]) -> None:
    for some_targets, some_sources in _by_dtype(targets, sources):
        try:
            torch._foreach_copy_(some_targets, some_sources)
        except RuntimeError:  # it refuses a target that is a conjugate view. Any other error comes again
            for target, source in zip(some_targets, some_sources, strict=True):
                target.copy_(source)


def add_each(targets: list[Tensor], sources: list[Tensor], factor: float = 1.0) -> None:
    for some_targets, some_sources in _by_dtype(targets, sources):
        torch._foreach_add_(some_targets, some_sources, alpha=factor)


def zero_each(targets: list[Tensor]) -> None:
    for (some,) in _by_dtype(targets):
        torch._foreach_zero_(some)


def norm_each(tensors: list[Tensor]) -> Tensor:
    """The norms, in single precision at least, and in the tensors' order if they have one dtype."""
    norms: list[Tensor] = []
    with torch.no_grad():
        for (some,) in _by_dtype(tensors):
            is_narrow = some[0].dtype in (torch.float16, torch.bfloat16)
            norms += torch._foreach_norm(some, 2, dtype=torch.float32 if is_narrow else None)
        return torch.stack(norms)


def _by_dtype(*columns: list[Tensor]) -> Iterable[tuple[list[Tensor], ...]]:
    """On CUDA, torch before its pull request 173531 copies any dtype with the first target's kernel."""
    if all(len(set(map(_dtype_of, column))) <= 1 for column in columns):
        return [columns] if columns[0] else []
    groups: dict[tuple[torch.dtype, ...], tuple[list[Tensor], ...]] = {}
    for row in zip(*columns, strict=True):
        group = groups.setdefault(tuple(map(_dtype_of, row)), tuple([] for _ in row))
        for column, tensor in zip(group, row, strict=True):
            column.append(tensor)
    return groups.values()


def registries(module: nn.Module) -> tuple[Any, ...]:
    """The dicts in which it holds its own submodules, parameters and buffers."""
    found: tuple[Any, ...] = _registries_of(module)
    return found


def buffers_of(module: nn.Module) -> Any:
    return module._buffers


def plain_tensors() -> Any:
    """Within it, operations on a subclass of Tensor give ordinary tensors and run none of the subclass's code."""
    return torch._C.DisableTorchFunctionSubclass()


def has_own_behaviour(value: object) -> bool:
    """Whether it is a tensor of a class that carries more than the values, as MONAI's and torchvision's do."""
    function = getattr(type(value), "__torch_function__", None)
    return (
        isinstance(value, Tensor)
        and type(value) is not Tensor
        and function is not torch._C._disabled_torch_function_impl
    )


def version(tensor: Tensor) -> int:
    """Grows with each write in place, except through `.data`."""
    return 0 if tensor.is_inference() else int(tensor._version)


def versions(tensors: Sequence[Tensor]) -> list[int]:
    try:
        return list(map(_version_of, tensors))
    except RuntimeError:  # one was made in inference mode
        return list(map(version, tensors))


def flattened(tensors: list[Tensor]) -> Tensor:
    """The values of some tensors of one dtype, one after another."""
    flat: Tensor = torch._utils._flatten_dense_tensors(tensors)
    return flat


def is_batch_norm(layer: nn.Module) -> bool:
    return isinstance(layer, nn.modules.batchnorm._BatchNorm)


def plain_momentum(layer: nn.Module) -> float | None:
    """The momentum of a BatchNorm layer that has torch's own forward pass."""
    is_plain = isinstance(layer, nn.modules.batchnorm._BatchNorm) and type(layer).forward is nn.BatchNorm1d.forward
    return vars(layer)["momentum"] if is_plain else None


def is_normalising(layer: nn.Module) -> bool:
    """Whether its buffers are a norm layer's running statistics or spectral norm's vectors, which both average well."""
    if isinstance(layer, nn.modules.batchnorm._NormBase | parametrizations._SpectralNorm):
        return True
    return any(isinstance(hook, SpectralNorm) for hook in layer._forward_pre_hooks.values())


def gradient_hooks(tensors: list[Tensor]) -> list[list[int]]:
    return [list(hooks) for tensor in tensors if (hooks := tensor._backward_hooks)]


def hooks_registered() -> int:
    """Counts every kind. A layer's backward hook is registered anew, on the graph, in each forward pass."""
    return RemovableHandle.next_id


def graph_nodes() -> int:
    """How many nodes autograd has made in this thread so far."""
    return int(torch.autograd._get_sequence_nr())


def has_compiled() -> bool:
    """Whether `torch.compile` has been at work in this process."""
    return bool(torch._dynamo.convert_frame.FRAME_COUNTER)


def has_aliases(tensor: Tensor) -> bool:
    """Whether another tensor or an array has the same memory."""
    return uses_of_memory(tensor) > uses_of_memory(torch.empty(1, device="cpu"))


def memory_of(tensor: Tensor) -> int:
    """A number that is the same for all tensors with this one's memory."""
    return int(tensor.untyped_storage()._cdata) if tensor.layout is torch.strided else id(tensor)


def start_of_memory(tensor: Tensor) -> int:
    """Where its storage begins. An array that the tensor was made from begins there too."""
    if type(tensor) is not Tensor or tensor.layout is not torch.strided or not tensor.numel():
        return memory_of(tensor)
    return address(tensor) - int(tensor.storage_offset()) * tensor.element_size()


def uses_of_memory(tensor: Tensor) -> int:
    return int(torch._C._storage_Use_Count(tensor.untyped_storage()._cdata))


def storage_at(address: int, size: int, device: torch.device) -> Any:
    """It does not own that memory. The Python object lives for as long as any tensor uses it."""
    return torch._C._construct_storage_from_data_pointer(address, device, size)


def shared_copy(tensor: Tensor) -> Tensor | None:
    """A copy that has the same memory until either is written to, or None if that memory is not torch's own.

    The one that is written to, or asked for its `data_ptr`, then gets new memory.
    """
    try:
        copy: Tensor = torch._lazy_clone(tensor)
        return copy if address(copy) == address(tensor) != 0 else None
    except RuntimeError:
        return None


def is_shared_copy(tensor: Tensor) -> bool:
    return type(tensor) in (Tensor, nn.Parameter) and torch._C._is_cow_tensor(tensor)


def around_saves(
    context: Callable[[], contextlib.AbstractContextManager[None]],
) -> contextlib.AbstractContextManager[None]:
    """Have `torch.save` write its tensors within a `context`."""
    usual: Any = torch.serialization._save

    def save(*args: Any, **kwargs: Any) -> Any:
        with context():
            return usual(*args, **kwargs)

    return replaced(torch.serialization, _save=save)


def is_in_backward() -> bool:
    return torch._C._current_graph_task_id() != -1


def checking_saves(check: Callable[[Any], None]) -> contextlib.AbstractContextManager[None]:
    """`check` gets each path that `torch.save` is about to open. It opens them in C++, which no audit hook sees."""
    usual = torch.serialization._open_zipfile_writer

    def opener(target: Any) -> Any:
        check(target)
        return usual(target)

    return replaced(torch.serialization, _open_zipfile_writer=opener)


def replacing_in_c10d(to_tensor: Any, from_tensor: Any, new_group: Any) -> contextlib.AbstractContextManager[None]:
    """The public functions look these up at each call, also where a script has imported those by name."""
    return replaced(
        dist.distributed_c10d, _object_to_tensor=to_tensor, _tensor_to_object=from_tensor, _new_group_with_tag=new_group
    )


def settle_compilers_rules() -> None:
    """It looks torch's functions up by name when it first needs them, and must not take a replacement for one."""
    torch._dynamo.trace_rules.get_torch_obj_rule_map()


def break_graph(reason: str) -> None:
    """If the compiler has called this code to get a constant, make it leave the call out of its graph."""
    if torch._guards.TracingContext.try_get() is not None:
        raise torch._dynamo.exc.Unsupported(f"HetGCStrategy: {reason}")


def argument_names(operator: Any) -> list[str]:
    return [argument.name for argument in operator._schema.arguments]


def is_derived(layer: object, name: object) -> bool:
    """Whether a hook computes this attribute anew before each forward pass, as weight norm and pruning do."""
    has_hooks = isinstance(layer, nn.Module) and bool(layer._forward_pre_hooks)
    return has_hooks and any(each.startswith(f"{name}_") for each in vars(layer)["_parameters"])


def steps_in_backward(parameter: Tensor) -> bool:
    return bool(getattr(parameter, "_post_accumulate_grad_hooks", None))


def prefetch_one(iterator: Any) -> None:
    """Make a multi-process DataLoader ask its sampler again. By itself it asks only when a batch is taken."""
    iterator._try_put_index()


def excusing_lost_loaders(is_excused: Callable[[], bool]) -> contextlib.AbstractContextManager[None]:
    """When a loader's process dies, torch's handler for SIGCHLD raises wherever the main thread happens to be."""

    def check() -> None:
        try:
            torch._C._error_if_any_worker_fails()
        except RuntimeError:
            if not is_excused():
                raise
            check()  # each error is for one loader

    return replaced(signal_handling, _error_if_any_worker_fails=check)


def stop_loader(iterator: Any) -> None:
    if hasattr(iterator, "_shutdown_workers"):
        iterator._shutdown_workers()


def stop_persistent_loader(loader: Any) -> None:
    if isinstance(loader, DataLoader):
        stop_loader(loader._iterator)
        loader._iterator = None


def iterates_as_usual(loader: DataLoader[Any]) -> bool:
    return type(loader).__iter__ is DataLoader.__iter__ and type(loader)._get_iterator is DataLoader._get_iterator


@contextlib.contextmanager
def versions_kept(tensors: list[Tensor]) -> Iterator[None]:
    """Keep the tensors' versions over writes that are undone within the block.

    A graph that has saved one of the tensors stays usable.
    """
    preserve = torch.autograd._unsafe_preserve_version_counter
    with contextlib.ExitStack() as stack:
        for each in tensors if _IS_2_6 else [tuple(tensors)]:
            stack.enter_context(preserve(each))
        yield


def remove_mode(mode: Any) -> None:
    """End a TorchFunctionMode, also if it has been entered within the block of another."""
    stack = [torch.overrides._pop_mode() for _ in range(torch._C._len_torch_function_stack())]
    for each in reversed(stack):
        if each is not mode:
            torch.overrides._push_mode(each)


def mark_as_stepped(optimizer: Any) -> None:
    """A scheduler warns if it steps before its optimizer has."""
    optimizer._opt_called = True
