"""What the Trainer reports to loggers and callbacks: its metrics, its log folders and its throughput."""

import math
import os
from typing import Any

import numpy as np
from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import packages
from lightning_hetgc.runtime.adapter.trainer import callbacks
from lightning_hetgc.runtime.protocol import codec

_MONITORS = packages.either("callbacks.ThroughputMonitor")


def monitored(trainer: Trainer) -> dict[str, float]:
    """`callback_metrics` as they stand. Reading the property would compute them anew."""
    values = trainer._logger_connector._callback_metrics.items()
    readings = {name: codec.Reading(value) for name, value in values if math.prod(np.shape(value)) == 1}
    if any(reading.pending is not None for reading in readings.values()):
        codec.encode(readings)
    return {name: reading.value for name, reading in readings.items()}


def all_metrics(trainer: Trainer) -> list[dict[str, Any]]:
    """The Trainer's metrics, in the order that `adopt_metrics` takes.

    They are read as they stand, since the call may have ended anywhere.
    """
    connector = trainer._logger_connector
    return [
        dict(each) for each in (connector._callback_metrics, connector._logged_metrics, connector._progress_bar_metrics)
    ]


def adopt_metrics(trainer: Trainer, callback: Any, logged: Any, progress_bar: Any) -> None:
    connector = trainer._logger_connector
    connector._callback_metrics, connector._logged_metrics = callback, logged
    connector._progress_bar_metrics = progress_bar


def log_folder(trainer: Trainer) -> str | None:
    """`trainer.log_dir`, which would broadcast and may be None. There is none for a run that is to leave no files."""
    if vars(trainer).get("fast_dev_run") or trainer.barebones:
        return None
    logger = trainer.logger
    is_versioned = isinstance(logger, packages.either("loggers.TensorBoardLogger", "loggers.CSVLogger"))
    folder = str((logger and (logger.log_dir if is_versioned else logger.save_dir)) or trainer.default_root_dir)
    return folder if "://" in folder else os.path.abspath(os.path.expanduser(folder))


def log_versions(trainer: Trainer) -> list[object]:
    """The versions of the loggers that number a folder. Each rank would take the first number that it finds free."""
    return [logger.version if _numbers_a_folder(logger) else None for logger in trainer.loggers]


def adopt_log_versions(trainer: Trainer, versions: list[object]) -> None:
    for logger, version in zip(trainer.loggers, versions, strict=False):
        if version is not None and _numbers_a_folder(logger):
            vars(logger)["_version"] = version


def _numbers_a_folder(logger: object) -> bool:
    return hasattr(logger, "_get_next_version") and "_version" in vars(logger)


def tell_throughput_monitors(trainer: Trainer, in_training: int) -> None:
    """They multiply the batches that they see by a number of ranks. In an evaluation they see all."""
    for monitor in (each for each in callbacks(trainer) if isinstance(each, _MONITORS)):
        for stage, throughput in vars(monitor)["_throughputs"].items():
            throughput.world_size = in_training if stage == "train" else 1
