"""Runs the parts of a training step as Lightning does: the transfer, the forward pass and the backward pass."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature
from torch import Tensor

from lightning_hetgc.runtime.adapter import packages
from lightning_hetgc.runtime.patching import replaced

# Rows of Lightning's profiler.
LOADING = "[_TrainingEpochLoop].train_dataloader_next"
WAITING = "[Strategy]HetGCStrategy.wait_for_workers"
_BACKWARD = "[Strategy]HetGCStrategy.backward"


def profiled(trainer: Trainer, row: str) -> contextlib.AbstractContextManager[object]:
    profile: contextlib.AbstractContextManager[object] = vars(trainer)["profiler"].profile(row)
    return profile


def to_device(trainer: Trainer, batch: Any, loader: int = 0) -> Any:
    batch = trainer.precision_plugin.convert_input(batch)
    batch = trainer.lightning_module._on_before_batch_transfer(batch, dataloader_idx=loader)
    return _calls(trainer)._call_strategy_hook(trainer, "batch_to_device", batch, dataloader_idx=loader)


def training_step(trainer: Trainer, batch: Any, batch_idx: int) -> tuple[Tensor | None, Mapping[str, Any]]:
    """Return the loss, and the other entries if the step returned a dict."""
    output = call_training_step(trainer, batch, batch_idx)
    result = packages.of(trainer).get("loops.optimization.automatic.ClosureResult").from_training_step_output(output)
    return result.closure_loss, result.extra


def call_training_step(trainer: Trainer, batch: Any, batch_idx: int) -> Any:
    module = trainer.lightning_module
    takes_index = is_param_in_hook_signature(module.training_step, "batch_idx", min_args=2)
    hook = module._current_fx_name
    try:
        return _calls(trainer)._call_strategy_hook(trainer, "training_step", batch, *[batch_idx] * takes_index)
    finally:
        vars(module)["_current_fx_name"] = hook


def backward(trainer: Trainer, loss: Tensor, *args: Any, **kwargs: Any) -> None:
    """The pass itself, through the module's `backward` and without Lightning's hooks.

    What that logs is filed as Lightning would, also if this call is made in the middle of the master's real one.
    """
    module = trainer.lightning_module
    hook = module._current_fx_name
    vars(module)["_current_fx_name"] = "backward" if module.automatic_optimization else "training_step"
    try:
        with profiled(trainer, _BACKWARD):
            trainer.precision_plugin.backward(loss, module, None, *args, **kwargs)
    finally:
        vars(module)["_current_fx_name"] = hook


@contextlib.contextmanager
def full_precision(trainer: Trainer) -> Iterator[None]:
    """Without Lightning's autocast, and without torch's faster and coarser products in float32."""
    is_mixed, usual = str(trainer.precision).endswith("mixed"), torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        with replaced(trainer.precision_plugin, **({"forward_context": contextlib.nullcontext} if is_mixed else {})):
            yield
    finally:
        torch.set_float32_matmul_precision(usual)


def loss_scale(trainer: Trainer) -> float:
    scaler = getattr(trainer.precision_plugin, "scaler", None)
    return 1.0 if scaler is None else float(scaler.get_scale())


def _calls(trainer: Trainer) -> Any:
    return packages.of(trainer).get("trainer.call")
