"""Keeps signals from costing the master its work."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from lightning.pytorch import Trainer

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import endings, packages

_SIGNAL_SPREAD = 1.0  # seconds that a scheduler may take to signal all of a job's processes


def leave_signals_to_master(trainer: Trainer) -> None:
    """A worker has nothing to save. Lightning puts the old handlers back when the call ends."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # Lightning's handler would only set a flag
        requeue = _requeue_signal(trainer)
        if requeue is not None and packages.is_lightning(type(signal.getsignal(requeue)).__module__):
            signal.signal(requeue, signal.SIG_IGN)


def _requeue_signal(trainer: Trainer) -> signal.Signals | None:
    return getattr(getattr(trainer.strategy, "cluster_environment", None), "requeue_signal", None)


@contextlib.contextmanager
def sigterm_despite_lost_loaders(trainer: Trainer) -> Iterator[None]:
    """SIGTERM to a whole job kills its loader processes too. The run is to end as for the signal alone."""
    has_lost_some = False

    def excuse() -> bool:
        nonlocal has_lost_some
        has_lost_some = True
        return _comes_true(lambda: trainer.received_sigterm)

    with torch_private.excusing_lost_loaders(excuse):
        try:
            yield
        except Exception:
            if trainer.received_sigterm and _comes_true(lambda: has_lost_some):
                endings.raise_on_sigterm(trainer)
            raise


def _comes_true(condition: Callable[[], bool]) -> bool:
    """Poll for what a signal handler sets, since a handler cannot take a lock."""
    deadline = time.monotonic() + _SIGNAL_SPREAD
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


class HeldSignals:
    """Holds back the signals that ask for a checkpoint, such as SLURM's before a requeue, while a batch is under way.

    A handler runs wherever the main thread happens to be. In the middle of a step the master's gradients are set aside
    and its buffers may be one partition's, so a checkpoint from there would resume wrongly.
    """

    def __init__(self, trainer: Trainer) -> None:
        named = (getattr(signal, name, None) for name in ("SIGUSR1", "SIGUSR2"))  # Windows has neither
        self._signals = set(filter(None, [*named, _requeue_signal(trainer)]))
        self._handlers: dict[int, Any] = {}
        self._held: list[int] | None = None

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        if threading.current_thread() is threading.main_thread():
            handled = [number for number in self._signals if callable(signal.getsignal(number))]
            self._handlers = {number: signal.signal(number, self._handle) for number in handled}
        try:
            yield
        finally:
            for number, handler in self._handlers.items():
                signal.signal(number, handler)

    def hold(self) -> None:
        self._held = self._held or []

    def release(self) -> None:
        held, self._held = self._held, None
        for number in held or ():
            self._handle(number, None)

    def _handle(self, number: int, frame: object) -> None:
        if self._held is None:
            self._handlers[number](number, frame)
        else:
            self._held.append(number)
