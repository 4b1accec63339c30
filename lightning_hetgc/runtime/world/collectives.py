"""The strategy's `reduce` and `all_gather`, as DDPStrategy has them."""

from typing import Any

import torch
from torch import Tensor

from lightning_hetgc.runtime.world import views
from lightning_hetgc.runtime.world.operations import Contribution


@torch.compiler.disable  # type: ignore[untyped-decorator]
def reduce(tensor: Tensor, operation: Any) -> Tensor:
    """Reduce a tensor in place."""
    name = operation if isinstance(operation, str | None) else getattr(operation, "op", operation).name
    reduction = (name or "sum").upper().replace("MEAN", "AVG")
    (result,) = views.current().exchange(Contribution("all_reduce", [tensor.detach()], reduction))
    tensor.data.copy_(result)
    return tensor


@torch.compiler.disable  # type: ignore[untyped-decorator]
def all_gather(tensor: Tensor, sync_grads: bool) -> Tensor:
    gathered: Tensor = _Gather.apply(tensor if sync_grads else tensor.detach(), views.current())
    return gathered


class _Gather(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, tensor: Tensor, view: views.View) -> Tensor:
        context.view = view
        return torch.stack(view.exchange(Contribution("all_gather", [tensor.detach()])))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return context.view.exchange(Contribution("reduce_scatter", list(gradient), "SUM"))[0], None
