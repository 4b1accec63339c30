"""Applies the master's changes of state to a worker's objects."""

import copy
import types
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NoReturn

from lightning.pytorch import Trainer
from torch import nn

from lightning_hetgc.runtime.adapter import objects, user_hooks
from lightning_hetgc.runtime.adapter.objects import ABSENT
from lightning_hetgc.runtime.adapter.values import UnsendableError, describe, unpack
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.state import contents, roots
from lightning_hetgc.runtime.mirror.state.batch_start import may_shape_batches
from lightning_hetgc.runtime.mirror.state.edits import FILLABLE, Edits, copy_of, fill, reorder, set_tail
from lightning_hetgc.runtime.mirror.state.graph import resolve
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.authentication import Secret
from lightning_hetgc.runtime.protocol.changes import Path, dotted
from lightning_hetgc.runtime.protocol.messages import Change


class _UnavailableAttributeError(UnsupportedError, AttributeError):
    pass


class Unavailable(nn.Module):
    """Takes the place of an object that only the master has. It is harmless until something uses it."""

    def __init__(self, explanation: str) -> None:
        super().__init__()
        self.explanation = explanation

    def __getattr__(self, name: str) -> NoReturn:
        raise _UnavailableAttributeError(vars(self).get("explanation", name))

    def forward(self, *args: object, **kwargs: object) -> NoReturn:
        raise UnsupportedError(self.explanation)

    __len__ = __iter__ = __getitem__ = __contains__ = __float__ = __index__ = __next__ = forward
    __add__ = __radd__ = __mul__ = __rmul__ = __sub__ = __rsub__ = __truediv__ = __rtruediv__ = forward


class Follower:
    def __init__(self, trainer: Trainer, secret: Secret) -> None:
        self._roots, self._secret, self._device = roots.of(trainer), secret, trainer.strategy.root_device
        self._has_transfer_hooks = user_hooks.has_any(trainer, user_hooks.TRANSFER)
        self._before_hooks: dict[Path, Any] = {}
        self._prepared: dict[int, Any] = {}  # by serial: values that hooks have seen, and may have put elsewhere too

    def note_present(self, changes: tuple[Change, ...]) -> None:
        """Before hooks run, to tell afterwards whether they have made the values that could not be sent."""
        unsent = (change for change in changes if change.replayed and change.kind in ("shell", "unavailable"))
        self._before_hooks = {change.path: resolve(self._roots, change.path) for change in unsent}

    def prepare(self, changes: tuple[Change, ...]) -> None:
        """Give the hook that is about to run the state that the master's had."""
        self._apply(change for change in changes if not change.replayed or change.path not in self._before_hooks)

    def apply(self, changes: Iterable[Change]) -> None:
        self._apply(changes, final=True)
        self._before_hooks, self._prepared = {}, {}

    def apply_undoably(self, changes: Iterable[Change]) -> Edits:
        """For the changes that follow the moment `BATCH`."""
        edits = Edits()
        for change in changes:
            path = change.target
            owner = resolve(self._roots, path[:-1])
            old, access = objects.member(owner, path[-1]), self._access(change, resolve(self._roots, path))
            before = access and access[0]()
            self._apply([change], final=True)
            if path[0] == roots.OPTIMIZERS and not self._has_transfer_hooks:
                continue
            if (new := objects.member(owner, path[-1])) is not old:
                edits += Edits.at_path(path, partial(objects.assign, owner, path[-1]), old, new)
            elif access is not None:
                edits += Edits.at_path(path, access[1], before, access[0]())
        return edits

    def _access(self, change: Change, value: Any) -> tuple[Callable[[], Any], Callable[[Any], object]] | None:
        """How to copy what a change writes in place, and how to put that back."""
        span: Any = change.path[-1]
        if change.kind == "part" and span[1] is None and isinstance(value, list | deque | dict):
            return partial(contents.part, value, *span), partial(set_tail, value, span[0])
        if change.kind == "order" and isinstance(value, dict):
            return partial(list, value), partial(reorder, value)
        matters = may_shape_batches(str(change.path[0]), change.affects_data, self._has_transfer_hooks)
        is_in_place = change.kind in ("part", "contents") and isinstance(value, FILLABLE)
        return (partial(copy_of, value), partial(fill, value)) if matters and is_in_place else None

    def _apply(self, changes: Iterable[Change], final: bool = False) -> None:
        """Changes to the data are for the newest loaders, and wait for the `final` pass."""
        for change in changes:
            path = change.target
            if change.kind in ("own", "moment") or (path[0] == roots.DATA and not final):
                continue
            # An owner that is missing here lies within something that is marked as unavailable, or is a cache.
            owner = resolve(self._roots, path[:-1])
            if not isinstance(owner, Unavailable) and objects.members(owner) is not None:
                current = objects.member(owner, path[-1])
                value = self._prepared.get(change.serial, ABSENT) if final else ABSENT
                value = self._new_value(change, path, current) if value is ABSENT else value
                if not final and change.kind in ("value", "shell"):
                    self._prepared[change.serial] = value
                if value is not current:
                    if objects.is_frozen(owner):
                        contents.overwrite(current, value)
                    else:
                        objects.assign(owner, path[-1], value)

    def _new_value(self, change: Change, path: Path, current: Any) -> Any:
        if change.kind == "deleted":
            return ABSENT
        if change.kind in ("shell", "unavailable"):
            return self._stand_in(change, current, *codec.decode(change.data))
        if change.kind == "order":
            reorder(current, codec.decode(change.data) if isinstance(current, dict) else [])
            return current
        try:
            value = unpack(change.data, self._secret, self._device, self._resolve)
        except UnsendableError as error:
            keeps = change.replayed or roots.is_peripheral(path)
            return current if keeps else _unavailable(path, "new value", str(error))
        if change.kind == "value":
            return value
        if current is ABSENT or isinstance(current, Unavailable):
            return current
        if change.kind == "part":
            span: Any = change.path[-1]
            # A part can be for a value that a hook has yet to make here. It is applied again after that hook.
            if contents.has_parts(current) or isinstance(current, deque):
                try:
                    contents.set_part(current, span[0], span[1], value)
                except (RuntimeError, ValueError, TypeError) as error:
                    return _unavailable(path, "value of another form", repr(error))
            return current
        return current if contents.overwrite(current, value) else value

    def _stand_in(self, change: Change, current: Any, what: str, reason: str, keys: list[Any] | None = None) -> Any:
        """What takes the place of a value that was not sent whole. With `keys`, those members follow."""
        alike = current is not ABSENT and describe(current) == what
        if alike and isinstance(current, (nn.Parameter, *objects.METRICS)):
            return current  # the weights fill the one, and the others start empty in every partition
        named = isinstance(current, types.FunctionType | types.BuiltinFunctionType | type) and "<" not in what
        made_here = change.replayed and current is not self._before_hooks.get(change.path, ABSENT)
        same_length = not isinstance(current, objects.SEQUENCES) or keys is None or len(current) == len(keys)
        if alike and same_length and (named or made_here):
            return current
        if keys is not None and what in ("list", "dict"):
            return [None] * len(keys) if what == "list" else dict.fromkeys(keys)
        if keys is None or not alike or objects.is_frozen(current) or not same_length:
            return current if roots.is_peripheral(change.path) else _unavailable(change.path, what, reason)
        # Only the class is taken from the old object, since every member is about to be set.
        shell = copy.copy(current)
        for key in set(objects.members(shell) or ()) - set(keys):
            objects.assign(shell, key, ABSENT)
        return shell

    def _resolve(self, path: Path) -> Any:
        """If a newer change has replaced the one that made it, a later one will correct this reference too."""
        value = resolve(self._roots, path)
        return _unavailable(path, "value", "this rank has none") if value is ABSENT else value


def _unavailable(path: Path, what: str, reason: str) -> Unavailable:
    return Unavailable(
        f"A hook on rank 0 set `{dotted(path)}` to a {what}, and a worker needs it. HetGCStrategy could not send it:"
        f" {reason}. Otherwise create the object in `setup`, `on_train_start` or `on_train_epoch_start`, which run on"
        " every rank, and let the other hook set a flag that selects it."
    )
