"""Notices the uses of what is not yet as it should be while the batches of a series are out of their turn."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any, Literal

from lightning.pytorch import Trainer
from torch import Tensor, nn

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import packages, user_hooks
from lightning_hetgc.runtime.patching import in_class
from lightning_hetgc.runtime.torch_private import RAW_GRADIENT

Read = Literal["callbacks", "callback_metrics"]


@contextlib.contextmanager
def reads(trainer: Trainer, found: set[Read]) -> Iterator[None]:
    """Around a call: note whether it reads a callback of the user's, or the values that earlier batches have logged."""
    connector = packages.of(trainer).get("trainer.connectors.logger_connector.logger_connector._LoggerConnector")
    usual, watched = vars(connector)["callback_metrics"], set(map(id, user_hooks.user_callbacks(trainer)))

    thread = threading.get_ident()

    def metrics(owner: object) -> Any:
        found.add("callback_metrics")
        return usual.__get__(owner)

    def attribute(owner: object, name: str) -> Any:
        if id(owner) in watched and name != "__class__" and _is_the_calls(sys._getframe(1), owner, thread):
            found.add("callbacks")
        return object.__getattribute__(owner, name)

    with contextlib.ExitStack() as undo:
        undo.enter_context(in_class(connector, "callback_metrics", property(metrics)))
        if watched:
            undo.enter_context(in_class(packages.of(trainer).get("Callback"), "__getattribute__", attribute))
        yield


def _is_the_calls(reader: FrameType, callback: object, thread: int) -> bool:
    """We look at a callback too, and it may have a thread of its own."""
    is_apart = threading.get_ident() != thread and not torch_private.is_in_backward()
    is_ours = user_hooks.is_runtime(reader.f_globals.get("__name__"))
    return not is_ours and not (is_apart and reader.f_locals.get("self") is callback)


def gradients(parameters: Sequence[Tensor], before_use: Callable[[], None]) -> contextlib.AbstractContextManager[None]:
    """Call `before_use` whenever this thread is about to read or set the `.grad` of one of these."""
    watched, thread = set(map(id, parameters)), threading.get_ident()

    def note(parameter: Tensor) -> None:
        if id(parameter) in watched and threading.get_ident() == thread:
            before_use()

    def read(parameter: Tensor) -> Any:
        note(parameter)
        return RAW_GRADIENT.__get__(parameter)

    def assign(parameter: Tensor, gradient: Tensor | None = None) -> None:
        note(parameter)
        RAW_GRADIENT.__set__(parameter, gradient)

    return in_class(nn.Parameter, "grad", property(read, assign, assign))
