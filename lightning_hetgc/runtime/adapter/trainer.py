"""The private parts of the Trainer that the master and the workers need, behind plain functions."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.rank_zero import rank_zero_only
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature
from torch import Tensor
from torch.utils._pytree import tree_unflatten

from lightning_hetgc.runtime.adapter import packages
from lightning_hetgc.runtime.patching import replaced
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.messages import Context
from lightning_hetgc.runtime.protocol.settings import Settings

# Lightning's own bookkeeping in a module or a data module, as opposed to the user's state.
LIGHTNING_FIELDS = frozenset({*vars(LightningModule()), *vars(LightningDataModule()), "_hparams_initial"})

_SAVERS = packages.either("callbacks.ModelCheckpoint")
_MONITORS = packages.either("callbacks.ThroughputMonitor")


def combined_loader(trainer: Trainer) -> CombinedLoader | None:
    return trainer.fit_loop._combined_loader


def flat_loaders(loop: Any) -> list[Any]:
    return [] if loop._combined_loader is None else list(loop._combined_loader.flattened)


def optimizers_and_schedulers(trainer: Trainer) -> tuple[list[Any], list[Any]]:
    return list(trainer.strategy.optimizers), [each.scheduler for each in trainer.strategy.lr_scheduler_configs]


def combining_mode(combined: CombinedLoader) -> Any:
    return combined._mode


def combine(combined: CombinedLoader, batches: list[Any]) -> Any:
    """Arrange one batch from each loader as the loaders are arranged."""
    return tree_unflatten(batches, combined._spec)


def loader_epoch(trainer: Trainer) -> int | None:
    loop = trainer.fit_loop
    return None if loop._combined_loader is None else int(max(0, loop._last_train_dl_reload_epoch))


def rebuild_train_loaders(trainer: Trainer) -> None:
    trainer.fit_loop._combined_loader = None
    trainer.fit_loop.setup_data()


def shards_for_the_user(trainer: Trainer) -> bool:
    return trainer._accelerator_connector.use_distributed_sampler


def ddp_would_shuffle(trainer: Trainer) -> bool:
    return shards_for_the_user(trainer) and not vars(trainer)["overfit_batches"]


def monitored(trainer: Trainer) -> dict[str, float]:
    """`callback_metrics` as they stand. Reading the property would compute them anew."""
    values = trainer._logger_connector._callback_metrics.items()
    readings = {name: codec.Reading(value) for name, value in values if math.prod(np.shape(value)) == 1}
    if any(reading.pending is not None for reading in readings.values()):
        codec.encode(readings)
    return {name: reading.value for name, reading in readings.items()}


def callbacks(trainer: Trainer) -> list[Callback]:
    """The Trainer's own list, which its type does not declare."""
    found: list[Callback] = vars(trainer)["callbacks"]
    return found


def datamodule(trainer: Trainer) -> LightningDataModule | None:
    return vars(trainer).get("datamodule")


def worker_ranks(trainer: Trainer) -> list[int]:
    """The ranks that compute at launch, or none under another strategy."""
    settings = getattr(trainer.strategy, "_settings", None)
    return list(settings.worker_ranks(_launch_size(trainer))) if isinstance(settings, Settings) else []


def batch_workers(trainer: Trainer) -> int:
    """How many of the loader's batches make a global one, under any strategy."""
    settings = getattr(trainer.strategy, "_settings", None)
    return settings.batch_workers(_launch_size(trainer)) if isinstance(settings, Settings) else trainer.world_size


def _launch_size(trainer: Trainer) -> int:
    """`world_size` counts a host that has joined later only on that host."""
    return getattr(getattr(trainer.strategy, "cluster_environment", None), "launch_size", trainer.world_size)


def shares_evaluation(trainer: Trainer) -> bool:
    settings = getattr(trainer.strategy, "_settings", None)
    return isinstance(settings, Settings) and settings.share_evaluation


def set_rank(rank: int) -> None:
    vars(rank_zero_only)["rank"] = rank  # both packages have this very function


def finish(trainer: Trainer) -> None:
    trainer.state.status, trainer.state.stage = packages.of(trainer).get("trainer.states.TrainerStatus").FINISHED, None


def set_epoch(trainer: Trainer, epoch: int) -> None:
    progress = trainer.fit_loop.epoch_progress
    for tracker in (progress.total, progress.current):
        vars(tracker).update(ready=epoch + 1, started=epoch + 1, processed=epoch, completed=epoch)


def set_global_step(trainer: Trainer, step: int) -> None:
    loop = trainer.fit_loop.epoch_loop
    if trainer.lightning_module.automatic_optimization:
        loop.automatic_optimization.optim_progress.optimizer.step.total.completed = step
    else:
        loop.manual_optimization.optim_step_progress.total.completed = step


def follow(trainer: Trainer, context: Context) -> None:
    """Make a worker's Trainer answer as the master's does."""
    set_epoch(trainer, context.epoch)
    loop = trainer.fit_loop.epoch_loop
    loop.batch_progress.current.ready = context.batch_idx + 1
    loop.batch_progress.total.ready = context.total_batch_idx + 1
    loop.batch_progress.is_last_batch = context.is_last_batch
    set_global_step(trainer, context.global_step)
    trainer.accumulate_grad_batches = context.accumulate
    trainer._logger_connector._callback_metrics.update(
        {k: torch.tensor(v, device="cpu") for k, v in context.monitored.items()}
    )


def all_metrics(trainer: Trainer) -> list[dict[str, Any]]:
    """In the order that `adopt_metrics` takes. They are read as they stand, since the call may have ended anywhere."""
    connector = trainer._logger_connector
    return [
        dict(each) for each in (connector._callback_metrics, connector._logged_metrics, connector._progress_bar_metrics)
    ]


def adopt_metrics(trainer: Trainer, callback: Any, logged: Any, progress_bar: Any) -> None:
    connector = trainer._logger_connector
    connector._callback_metrics, connector._logged_metrics = callback, logged
    connector._progress_bar_metrics = progress_bar


def log_versions(trainer: Trainer) -> list[object]:
    """Of the loggers that number a folder. Each rank would take the first number that it finds free."""
    return [logger.version if _numbers_a_folder(logger) else None for logger in trainer.loggers]


def adopt_log_versions(trainer: Trainer, versions: list[object]) -> None:
    for logger, version in zip(trainer.loggers, versions, strict=False):
        if version is not None and _numbers_a_folder(logger):
            vars(logger)["_version"] = version


def _numbers_a_folder(logger: object) -> bool:
    return hasattr(logger, "_get_next_version") and "_version" in vars(logger)


def _calls(trainer: Trainer) -> Any:
    return packages.of(trainer).get("trainer.call")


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
    """The pass itself, through the module's `backward` and without Lightning's hooks."""
    module = trainer.lightning_module
    hook = module._current_fx_name
    vars(module)["_current_fx_name"] = hook if hook == "training_step" else "backward"
    try:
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


def is_accumulating(trainer: Trainer) -> bool:
    """Whether `.grad` holds batches that no optimizer step has used yet."""
    progress = trainer.fit_loop.epoch_loop.batch_progress
    done = batches_trained(trainer)
    return bool(done % trainer.accumulate_grad_batches) and not (
        progress.is_last_batch and done == progress.current.ready
    )


def may_be_kept(trainer: Trainer) -> bool:
    """Whether the fit is about to end or to write a checkpoint after this batch, as far as that can be foreseen."""
    step, epochs, batch = trainer.global_step + 1, trainer.max_epochs, trainer.fit_loop.batch_idx + 1
    is_last = trainer.is_last_batch or batch == trainer.num_training_batches
    if (is_last and trainer.current_epoch + 1 == epochs) or 0 < trainer.max_steps <= step:
        return True
    validates = trainer.enable_validation and batch % (trainer.val_check_batch or math.inf) == 0
    for saver in (each for each in callbacks(trainer) if isinstance(each, _SAVERS)):
        interval = getattr(saver, "_every_n_train_steps", 0)
        if step % interval == 0 if interval else is_last or validates:
            return True
    return False


def raise_on_sigterm(trainer: Trainer) -> None:
    if trainer.received_sigterm:
        raise packages.of(trainer).get("utilities.exceptions.SIGTERMException")


def is_sigterm(trainer: Trainer, error: BaseException) -> bool:
    return isinstance(error, packages.of(trainer).get("utilities.exceptions.SIGTERMException"))


def last_checkpoint_path(trainer: Trainer) -> str | None:
    """The file that `save_last=True` keeps up to date, if the script has asked for that."""
    savers: list[Any] = [each for each in callbacks(trainer) if isinstance(each, _SAVERS)]
    for saver in savers:
        if saver.save_last is True and not saver.save_weights_only:
            first = saver.format_checkpoint_name(saver._monitor_candidates(trainer), saver.CHECKPOINT_NAME_LAST)
            if not saver.last_model_path and not saver.file_exists(first, trainer):  # or else it is another run's
                saver.last_model_path = first
            return str(saver.last_model_path) or None
    return None


def tell_throughput_monitors(trainer: Trainer, in_training: int) -> None:
    """They multiply the batches that they see by a number of ranks. In an evaluation they see all."""
    for monitor in (each for each in callbacks(trainer) if isinstance(each, _MONITORS)):
        for stage, throughput in vars(monitor)["_throughputs"].items():
            throughput.world_size = in_training if stage == "train" else 1


def wants_sync_batchnorm(trainer: Trainer) -> bool:
    return getattr(trainer.strategy, "_layer_sync", None) is not None


def batches_trained(trainer: Trainer) -> int:
    """In this epoch."""
    return int(trainer.fit_loop.epoch_loop.batch_progress.current.processed)  # type: ignore[attr-defined]
