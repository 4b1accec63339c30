"""Refuses, before training, what could not give the single-device model."""

import inspect

import torch.distributed as dist
from lightning.pytorch import Trainer
from torch import nn

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import packages
from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.world.group import is_foreign

_NO_SYNC_BATCHNORM = (
    "SyncBatchNorm makes all ranks wait for each other in every forward pass, which HetGCStrategy exists to avoid."
    " Use plain BatchNorm with `sync_batchnorm=False`; for larger statistics raise `batch_size`, or use GroupNorm."
)


def check_trainer(trainer: Trainer) -> None:
    module = trainer.lightning_module
    if "dataloader_iter" in inspect.signature(module.training_step).parameters:
        raise UnsupportedError(
            "HetGCStrategy decides which samples `training_step` gets, so it cannot take `dataloader_iter`. Take"
            " `batch` instead."
        )
    if is_foreign() and dist.get_world_size() > 1:
        raise UnsupportedError(
            "A default process group exists. Lightning and torchmetrics would use it to wait for every rank at every"
            " step. Remove the call to `torch.distributed.init_process_group`; HetGCStrategy makes its own."
        )
    for callback in internals.callbacks(trainer):
        if isinstance(callback, packages.either("callbacks.BatchSizeFinder", "callbacks.LearningRateFinder")):
            raise UnsupportedError(
                f"The Tuner ({type(callback).__name__}) restarts the training loop on every rank, which HetGCStrategy"
                " does not support. Tune with a single-device Trainer, and train with what it finds."
            )
        if isinstance(callback, packages.either("callbacks.ModelPruning")):
            raise UnsupportedError(
                "ModelPruning replaces parameters during training, and HetGCStrategy needs a fixed set. Prune before"
                " `fit`, or between two calls of it."
            )


def check_model(trainer: Trainer) -> None:
    module, optimizers, converts = trainer.lightning_module, trainer.optimizers, internals.wants_sync_batchnorm(trainer)
    known = {id(parameter) for parameter in module.parameters()}
    for tensor in (each for optimizer in optimizers for group in optimizer.param_groups for each in group["params"]):
        if id(tensor) not in known and tensor.requires_grad:
            raise UnsupportedError(
                f"The optimizer holds a tensor of shape {tuple(tensor.shape)} that is not a parameter of the module, so"
                " the workers would neither get it nor send its gradient. Register it as an `nn.Parameter`."
            )
    for name, layer in module.named_modules():
        if isinstance(layer, nn.SyncBatchNorm):
            raise UnsupportedError(f"`{name}` is a SyncBatchNorm. {_NO_SYNC_BATCHNORM}")
        if converts and torch_private.is_batch_norm(layer):
            raise UnsupportedError(f"`sync_batchnorm=True` would convert `{name}`. {_NO_SYNC_BATCHNORM}")
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.sparse and layer.weight.requires_grad:
            raise UnsupportedError(
                f"`{name}` has sparse gradients, and HetGCStrategy sends dense ones. Use `sparse=False` and a dense"
                " optimizer."
            )
    for name, tensor in (*module.named_parameters(), *module.named_buffers()):
        if nn.parameter.is_lazy(tensor):
            raise UnsupportedError(
                f"`{name}` belongs to a lazy module and has no shape yet. Run one forward pass in `setup`."
            )
        if tensor.is_sparse:
            raise UnsupportedError(
                f"`{name}` is a sparse tensor, which HetGCStrategy cannot send. Make it dense, or keep it in a plain"
                " attribute if it never changes."
            )
        if torch_private.steps_in_backward(tensor):
            raise UnsupportedError(
                f"`{name}` has a post-accumulate-grad hook, which would see single partitions on any rank. Use"
                " `on_after_backward` or `on_before_optimizer_step`, which see the whole gradient once."
            )
