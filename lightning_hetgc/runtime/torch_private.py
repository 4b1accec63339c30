"""The private parts of torch that the runtime needs."""

from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.utils import parametrizations
from torch.nn.utils.spectral_norm import SpectralNorm

# nn.Module's own bookkeeping, as opposed to the state that a user keeps in a module.
MODULE_FIELDS = frozenset(vars(nn.Module())) - {"training", "_modules", "_buffers"} | {"_compiled_call_impl"}


def gloo_pair(store: dist.Store, rank: int, device: Any, timeout: float) -> Any:
    options = dist.ProcessGroupGloo._Options()  # type: ignore[attr-defined]
    options._devices = [device]
    options._threads = 1
    options._timeout = timedelta(seconds=timeout)
    return dist.ProcessGroupGloo(store, rank, 2, options)


def copy_each(targets: list[Tensor], sources: list[Tensor]) -> None:
    torch._foreach_copy_(targets, sources)


def version(tensor: Tensor) -> int:
    """Grows with each write in place, except through `.data`."""
    return 0 if tensor.is_inference() else int(tensor._version)


def is_normalising(layer: nn.Module) -> bool:
    """Whether its buffers are a norm layer's running statistics or spectral norm's vectors, which both average well."""
    if isinstance(layer, nn.modules.batchnorm._NormBase | parametrizations._SpectralNorm):
        return True
    return any(isinstance(hook, SpectralNorm) for hook in layer._forward_pre_hooks.values())


def steps_in_backward(parameter: Tensor) -> bool:
    return bool(getattr(parameter, "_post_accumulate_grad_hooks", None))


def prefetch_one(iterator: Any) -> None:
    """Make a multi-process DataLoader ask its sampler again. By itself it asks only when a batch is taken."""
    iterator._try_put_index()


def stop_loader(iterator: Any) -> None:
    if hasattr(iterator, "_shutdown_workers"):
        iterator._shutdown_workers()


def set_last_learning_rates(scheduler: Any, rates: list[float]) -> None:
    scheduler._last_lr = rates
