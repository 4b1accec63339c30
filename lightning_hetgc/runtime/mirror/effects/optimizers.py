"""What `training_step` does to the optimizer or a scheduler, such as setting a learning rate for a warm-up.

Each partition starts from the step's settings. If all set them alike, the master does so once.
"""

import contextlib
import math
from collections.abc import Iterator, MutableMapping, Sequence
from typing import Any

from torch.optim import Optimizer

from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.adapter.objects import ABSENT
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.mirror.state.graph import resolve
from lightning_hetgc.runtime.mirror.state.nodes import Difference
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.changes import Path, dotted

Settings = dict[Path, Any]

_WAY_OUT = (
    "Under HetGCStrategy it runs once for each partition, on any rank, and only rank 0 steps the optimizer. Make the"
    " change in `on_train_batch_start` or `on_train_batch_end`, or return the scheduler from `configure_optimizers`"
    " with `interval='step'`."
)


def undo(difference: Difference) -> Settings:
    """Put back what a partition has set, and return it."""
    node, settings = difference.node, {}
    if difference.whole or difference.spans or difference.appended_from is not None:
        raise _refusal(f"changes `{dotted(node.path)}` in place")
    for key, old in difference.members.items():
        new, path = objects.member(node.value, key), (*node.path, key)
        objects.assign(node.value, key, old)
        if not _is_plain(new):
            raise _refusal(f"replaces `{dotted(path)}`")
        if not _close(new, old, 0.0):
            settings[path] = new
    return settings


def apply(named: dict[str, Any], partitions: Sequence[Settings]) -> None:
    for path in dict.fromkeys(path for settings in partitions for path in settings):
        first, *others = (settings.get(path, ABSENT) for settings in partitions)
        if not all(_close(first, other, 1e-9) for other in others):
            raise _refusal(f"sets `{dotted(path)}` to a value that differs between partitions")
        objects.assign(resolve(named, path[:-1]), path[-1], first)


def check(named: dict[str, Any], partitions: Sequence[Settings]) -> None:
    """Under manual optimization the master's run has really made its settings. The replays must have made the same."""
    for path, value in (item for settings in partitions for item in settings.items()):
        if not _close(resolve(named, path), value, 1e-9):
            raise UnsupportedError(
                f"`training_step` sets `{dotted(path)}` to a value that differs between partitions, as a scheduler does"
                " that is given the batch's loss. Under HetGCStrategy the step sees one partition at a time. Log that"
                " value, and step the scheduler with it in `on_train_batch_end` or `on_train_epoch_end`."
            )


@contextlib.contextmanager
def state_guarded(optimizers: Sequence[Optimizer]) -> Iterator[list["_StateSpy"]]:
    """Refuse a change to the optimizers' state. A worker has none to change, and can only tell that it was `used`."""
    spies, replaced = [_StateSpy(optimizer.state) for optimizer in optimizers], False
    for optimizer, spy in zip(optimizers, spies, strict=True):
        vars(optimizer)["state"] = spy
    try:
        yield spies
    finally:
        for optimizer, spy in zip(optimizers, spies, strict=True):
            replaced |= optimizer.state is not spy
            optimizer.state = spy.state
    if replaced or any(map(_StateSpy.has_changed, spies)):
        raise _refusal("changes the optimizer's state")


class _StateSpy(MutableMapping[Any, Any]):
    def __init__(self, state: Any) -> None:
        self.state, self.used, self._digest = state, False, 0

    def has_changed(self) -> bool:
        return self.used and self._present_digest() != self._digest

    def _present_digest(self) -> int:
        return contents.digest([entry for entry in self.state.values() if entry])  # reading may add empty ones

    def _use(self) -> Any:
        if not self.used:
            self.used, self._digest = True, self._present_digest()
        return self.state

    def __getitem__(self, key: Any) -> Any:
        return self._use()[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._use()[key] = value

    def __delitem__(self, key: Any) -> None:
        del self._use()[key]

    def __contains__(self, key: Any) -> bool:
        return key in self._use()

    def __iter__(self) -> Iterator[Any]:
        return iter(list(self._use()))

    def __len__(self) -> int:
        return len(self._use())

    def get(self, key: Any, default: Any = None) -> Any:
        return self._use().get(key, default)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    with contextlib.suppress(codec.NotPlainError):
        return not isinstance(value, dict) and bool(codec.encode(value))
    return False


def _close(first: Any, second: Any, tolerance: float) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=tolerance) or repr(first) == repr(second)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple) and len(first) == len(second):
        return all(_close(a, b, tolerance) for a, b in zip(first, second, strict=True))
    return _is_plain(first) and _is_plain(second) and codec.encode(first) == codec.encode(second)


def _refusal(what: str) -> UnsupportedError:
    return UnsupportedError(f"`training_step` {what}. {_WAY_OUT}")
