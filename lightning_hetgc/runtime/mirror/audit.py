"""Catches a `training_step` that changes the model in ways that partitions cannot share."""

import contextlib
import warnings
from collections.abc import Iterator

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.tensors.payloads import BufferChanges
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors


class Audit:
    """Looks closely at a rank's first partitions and then ever more rarely, so that it costs nothing in a long run."""

    def __init__(self, module: LightningModule, layout: Layout, speaks: bool) -> None:
        self._module, self._layout, self._speaks = module, layout, speaks
        self._rows = 0
        self._warned: set[str] = set()

    @contextlib.contextmanager
    def first_partition(self, tensors: Tensors, buffers: BufferChanges) -> Iterator[None]:
        self._rows += 1
        closely = self._rows <= 4 or self._rows.bit_count() == 1
        marks, numbers = _marks(tensors, closely), self._numbers() if closely else {}
        yield
        for spec, before, after in zip(self._layout.parameters, marks, _marks(tensors, closely), strict=True):
            if before != after:
                raise UnsupportedError(
                    f"`training_step` changes the parameter `{spec.name}` in place, or freezes or unfreezes it. Under"
                    " HetGCStrategy it runs once for each partition, on any rank, so the change would be repeated or"
                    " lost. Make it in `on_train_batch_start` or `on_train_batch_end`, which run once a step."
                )
        if closely:
            for name, before_partition, now in buffers.changed(tensors):
                self._check_buffer(name, before_partition, now)
            for name, value in self._numbers().items():
                if numbers.get(name, value) != value:
                    self._warn(
                        f"`training_step` changes `self.{name}`. Under HetGCStrategy it runs once for each partition"
                        " that a rank holds, so each rank has its own value, and the loss must not depend on it. Use"
                        " `self.global_step`, `self.log` or a metric, or change it in `on_train_batch_end`."
                    )

    def _check_buffer(self, name: str, before: Tensor, now: Tensor) -> None:
        if torch_private.is_normalising(self._module.get_submodule(name.rpartition(".")[0])):
            return
        averages = before.isfinite().all() if now.is_floating_point() else (now.long() - before.long()).abs().max() <= 1
        text = (
            f"`training_step` changes the buffer `{name}`. HetGCStrategy moves it by the mean of the partitions'"
            " changes, which is right for a running average or a count of steps, but not for a total, a queue or an"
            " extreme. Update such a buffer in `on_train_batch_end`, which sees the whole batch."
        )
        if not averages:
            raise UnsupportedError(text)
        self._warn(text)

    def _numbers(self) -> dict[str, str]:
        return {
            f"{prefix}.{name}".lstrip("."): repr(value.item() if isinstance(value, Tensor) else value)
            for prefix, layer in self._module.named_modules()
            for name, value in vars(layer).items()
            if type(value) in (int, float) or (isinstance(value, Tensor) and value.numel() == 1)
        }

    def _warn(self, text: str) -> None:
        if self._speaks and text not in self._warned:
            self._warned.add(text)
            warnings.warn(text, stacklevel=2)


@torch.no_grad()
def _marks(tensors: Tensors, closely: bool) -> list[tuple[int, bool, str]]:
    """A write through `.data` leaves the version as it was, and shows only in the values."""
    return [
        (torch_private.version(p), p.requires_grad, repr(p.abs().sum().item()) if closely else "")
        for p in tensors.parameters
    ]
