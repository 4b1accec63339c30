"""The optimizers' `state` during a call of `training_step`. Only the master has one, and it is not mirrored."""

import contextlib
import copy
from collections import defaultdict
from collections.abc import Callable, Iterator, MutableMapping, Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.patching import replaced

WAY_OUT = "Make the change in `on_train_batch_start` or `on_train_batch_end`, which run once for the whole batch."


@contextlib.contextmanager
def state_copied(optimizers: Sequence[Optimizer], on_use: Callable[[], None], may_change: bool) -> Iterator[None]:
    """Within the block they have a copy of their state, which is made when it is first used."""
    copies = [_LazyCopy(optimizer.state, on_use) for optimizer in optimizers]
    with contextlib.ExitStack() as restore:
        for optimizer, each in zip(optimizers, copies, strict=True):
            restore.enter_context(replaced(optimizer, state=each))
        yield
        has_changed = (x.state is not each or each.has_changed() for x, each in zip(optimizers, copies, strict=True))
        if not may_change and any(has_changed):
            raise UnsupportedError(
                f"`training_step` changes the optimizer's state, which under HetGCStrategy only rank 0 has. {WAY_OUT}"
            )


class _LazyCopy(MutableMapping[Any, Any]):
    def __init__(self, state: Any, on_use: Callable[[], None]) -> None:
        self._real, self._on_use = state, on_use
        self._copy: dict[Any, Any] | None = None

    def has_changed(self) -> bool:
        return self._copy is not None and _digest(self._copy) != _digest(self._real)

    def _use(self) -> dict[Any, Any]:
        if self._copy is None:
            self._on_use()
            self._copy = defaultdict(dict, {key: _copied(entry) for key, entry in self._real.items()})
        return self._copy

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


def _copied(entry: Any) -> Any:
    if isinstance(entry, dict):
        return {key: _copied(value) for key, value in entry.items()}
    return entry.detach().clone() if isinstance(entry, Tensor) else copy.copy(entry)


def _digest(state: Any) -> int:
    return contents.digest([entry for entry in state.values() if entry != {}])  # reading may add empty ones
