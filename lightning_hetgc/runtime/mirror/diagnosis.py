"""Turns an exception in a partition into a report for the master, with its likely cause where we know one."""

import re
import traceback
from typing import Literal

import torch

from lightning_hetgc.runtime.errors import InputError, UnsupportedError, message_of
from lightning_hetgc.runtime.protocol.exceptions import class_names
from lightning_hetgc.runtime.protocol.messages import Failure, Order, Piece
from lightning_hetgc.runtime.tensors.devices import is_broken


def describe(error: BaseException) -> str:
    if isinstance(error, InputError):
        return f"{type(error).__name__}: {message_of(error)}"
    return "".join(traceback.format_exception(error)).rstrip()


def failure(
    order: Order,
    error: Exception,
    kind: Literal["error", "unfit"],
    device: torch.device,
    piece: Piece | None = None,
    batch_size: int = 0,
) -> Failure:
    partition = None if piece is None else piece.partition
    if is_broken(device):
        return Failure(order.step, order.number, "broken", describe(error), partition, class_names(type(error)))
    if isinstance(error, UnsupportedError):
        return Failure(order.step, order.number, "unsupported", str(error), partition)
    cause = "" if piece is None else _about_batch_size(error, piece.size, batch_size)
    # Lightning's loop would take a StopIteration for the end of the epoch.
    classes = () if isinstance(error, StopIteration) else class_names(type(error))
    return Failure(order.step, order.number, kind, describe(error), partition, classes, cause)


def _about_batch_size(error: Exception, size: int, batch_size: int) -> str:
    text, frames = str(error), traceback.extract_tb(error.__traceback__)
    about_shapes = re.search(r"shape|size|dimension|broadcast|out of bounds", text, re.IGNORECASE)
    named = "batch_size" in text or any("batch_size" in (frame.line or "") for frame in frames[-3:])
    if size == batch_size or not about_shapes or not (named or re.search(rf"\b{batch_size}\b", text)):
        return ""
    return (
        f"The code seems to assume batches of exactly batch_size={batch_size} samples, but under HetGCStrategy"
        f" `training_step` gets one partition at a time, here of {size}. Take the size from the batch itself, or"
        " leave out `partitions`. "
    )
