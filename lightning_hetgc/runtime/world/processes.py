"""The view of code that every process runs: the script, `setup`, and the hooks that start and end training.

Values go through the store, where a worker that starts late finds them too. Nobody waits for a worker that is lost.
"""

import contextlib
import pickle
import time
from collections import Counter
from collections.abc import Callable, Container, Iterator
from typing import Any, Literal

from torch import Tensor
from typing_extensions import override

from lightning_hetgc.runtime.adapter import introspection
from lightning_hetgc.runtime.adapter.introspection import Caller
from lightning_hetgc.runtime.errors import UnsupportedError, WorkerError, leave, name_ranks
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.placement import Placement
from lightning_hetgc.runtime.transport.rendezvous import MasterGone, TrainerCallOver, TrainerCallStore
from lightning_hetgc.runtime.world import views
from lightning_hetgc.runtime.world.operations import Contribution, combine

# The ranks go their own ways while they are "apart". "ending" is the rest of the Trainer's call.
Stage = Literal["setup", "apart", "ending", "after"]
_KEPT_HOOKS = 8  # runs of hooks whose broadcasts stay in the store, besides those of the first epoch


class Processes(views.Actual):
    def __init__(
        self,
        rank: int,
        size: int,
        call: TrainerCallStore | None,
        placement: Placement,
        patience: float,
        lost: Callable[[bool], Container[int]],
    ) -> None:
        """`lost` gives the ranks that will not come. It is told whether the workers have been stopped."""
        super().__init__(rank, size)
        self._late: list[int] = []  # for the last collective, and so not waited for again
        self.copied: set[str] = set()  # attributes that every rank has from rank 0, and that DDP's would not share
        self.has_predictions = False  # likewise
        self._call, self._placement, self._patience, self._lost = call, placement, patience, lost
        self._stage: Stage = "apart"
        self._counts: Counter[str] = Counter()
        self._hooks: str | None = None
        self._published: dict[str, list[str]] = {}  # the keys, by run of hooks

    def enter(self, stage: Stage) -> None:
        if self._call is not None:
            if self._stage == "setup" and self._placement.rank == 0:
                self._call.publish("set_up")
            self._stage = stage

    @contextlib.contextmanager
    def in_hooks(self, name: str, epoch: int | None = None) -> Iterator[None]:
        """Around hooks that rank 0 runs first, and that workers run when they hear of it."""
        before, self._hooks = self._hooks, f"{name}/{epoch}" if self._stage == "apart" else None
        self._counts = Counter({key: count for key, count in self._counts.items() if not key.startswith("hooks/")})
        try:
            yield
        finally:
            self._hooks = before

    @property
    def is_everywhere(self) -> bool:
        """Whether the other processes run the present code too."""
        return self._stage != "apart" or self._hooks is not None

    @override
    def barrier(self, name: str | None, caller: Caller) -> None:
        call, placement = self._call, self._placement
        if call is None or self._stage == "apart":
            return
        if caller.is_lightning and (
            self._stage == "ending" or name not in ("pre_setup", "post_setup", "Trainer.save_checkpoint")
        ):
            return
        key = self._next_key("barrier", caller)
        call.publish(f"{key}/{placement.rank}")
        if placement.rank != 0:
            self._follow(f"{key}/passed", caller)
            # `prepare_data` has just run, on rank 0 or on the first rank of each host.
            if name == "pre_setup" and not call.wait(f"{key}/{placement.rank - placement.local_rank}", call.is_over):
                raise TrainerCallOver
            return
        if not caller.is_lightning and (late := self._await_all(key)) and self._stage == "setup":
            raise self._missed("the barrier", late, caller)
        call.publish(f"{key}/passed")

    @override
    def broadcast(self, value: Any, source: int, caller: Caller) -> Any:
        super().broadcast(value, source, caller)
        if caller.is_lightning:
            return self._from_master(value, caller, value) if self._stage in ("setup", "after") else value
        # Only the user's own call makes a worker unpickle. Lightning's values are all plain.
        if self._placement.rank != 0:
            return value if (data := self._from_master(None, caller)) is None else pickle.loads(data)
        if self._call is not None and self.is_everywhere:
            self._from_master(pickle.dumps(value), caller)
        return value

    @override
    def exchange(self, own: Contribution) -> list[Tensor]:
        caller = Caller(introspection.asking_line().function, False)
        if own.is_from_root:
            super().broadcast(None, own.root, caller)
            if (sent := self._from_master(own, caller)) is None:
                raise UnsupportedError(f"Rank 0 has no `{own.kind}` for this run of `{caller.name}`.")
            return super().exchange(sent)
        if self._call is None or self._stage not in ("setup", "after"):
            self._refuse_copies(own)
            return super().exchange(own)
        key = self._next_key("gather", caller)
        self._call.publish(f"{key}/{self.rank}", own)
        if self.rank == 0:
            self._call.publish(f"{key}/all", self._gathered(key, own, caller))
        else:
            self._follow(f"{key}/all", caller)
        contributions = codec.decode(self._call.read(f"{key}/all"), own.tensors[0].device)
        return combine(contributions)[min(self.rank, len(contributions) - 1)]  # a host that joins later has no part

    def holds_everywhere(self, holds: bool) -> bool:
        """Whether every rank comes to this point with `holds`. Never while the ranks go their own ways."""
        call, caller = self._call, Caller("holds_everywhere", True)
        if call is None or self._stage not in ("setup", "after"):
            return False
        key = self._next_key("poll", caller)
        call.publish(f"{key}/{self.rank}", holds)
        if self.rank == 0:
            have_come = holds and not self._await_all(key)
            call.publish(f"{key}/all", have_come and all(call.read(f"{key}/{rank}") for rank in range(self.size)))
        return holds and self._follow(f"{key}/all", caller) and bool(call.read(f"{key}/all"))

    def _gathered(self, key: str, own: Contribution, caller: Caller) -> bytes:
        """A rank that is lost counts as having what the others have, if those agree."""
        assert self._call is not None
        late = self._await_all(key)
        found = {r: codec.encode(self._call.read(f"{key}/{r}")) for r in range(self.size) if r not in late}
        if are_alike := len(found) > 1 and len(set(found.values())) == 1:
            self._refuse_copies(own)
        if late and (self._stage == "setup" or not are_alike):
            raise self._missed(f"`{own.kind}`", late, caller)
        return codec.encode([codec.decode(found.get(rank, found[0])) for rank in range(self.size)])

    def _refuse_copies(self, own: Contribution) -> None:
        names = self.copied & introspection.names_in_use()
        if self.size > 1 and own.counts_copies and (names or self.has_predictions):
            what = f"`{min(names)}`" if names else "all predictions"
            raise UnsupportedError(
                f"`{own.kind}` may count rank 0's values {self.size} times, since under HetGCStrategy every rank has"
                f" {what} from rank 0. Use the value without the collective:\n  {introspection.asking_line()}"
            )

    def _from_master(self, value: Any, caller: Caller, otherwise: Any = None) -> Any:
        """Rank 0's `value`, if that is plain and this rank runs the same code."""
        call, is_master = self._call, self._placement.rank == 0
        if call is None or not self.is_everywhere:
            return value if is_master else otherwise
        key = self._next_key("broadcast", caller)
        if not is_master:
            has_come = self._follow(key, caller) if self._hooks is None else call.has(key)
            return call.read(key) if has_come else otherwise
        with contextlib.suppress(codec.NotPlainError):
            call.publish(key, value)
        if self._hooks is not None:
            self._published.setdefault(self._hooks, []).append(key)
            for name in list(self._published)[3:-_KEPT_HOOKS]:
                call.withdraw(self._published.pop(name))
        return value

    def _await_all(self, key: str) -> list[int]:
        """Return the ranks that have not come."""
        call, deadline = self._call, time.monotonic() + self._patience
        assert call is not None

        def comes(rank: int) -> bool:
            return call.wait(f"{key}/{rank}", lambda: time.monotonic() > deadline or self._is_lost(rank))

        self._late = [rank for rank in range(self.size) if not comes(rank)]
        return self._late

    def _is_lost(self, rank: int) -> bool:
        return rank in self._late or rank in self._lost(self._stage == "ending")

    def _missed(self, what: str, late: list[int], caller: Caller) -> WorkerError:
        return WorkerError(
            f"{name_ranks(late).capitalize()} did not reach {what} in `{caller.name}`: lost, or over"
            f" {self._patience:.0f} s late. Check those processes, or raise `timeout`."
        )

    def _follow(self, key: str, caller: Caller) -> bool:
        call = self._call
        assert call is not None
        if self._stage == "after":
            try:
                reached = call.wait_for_master(key, lambda: not call.is_latest())
            except MasterGone as error:
                raise leave(self._placement.rank, str(error)) from None
        else:
            reached = call.wait(key, lambda: (self._stage == "setup" and call.has("set_up")) or call.is_over())
            if not reached and call.is_over():
                raise TrainerCallOver
        if not reached and not caller.is_lightning:
            raise UnsupportedError(f"`{caller.name}` calls a collective on this rank that rank 0 did not call.")
        return reached

    def _next_key(self, kind: str, caller: Caller) -> str:
        key = f"{self._stage if self._hooks is None else f'hooks/{self._hooks}'}/{kind}/{caller.name}"
        self._counts[key] += 1
        return f"{key}/{self._counts[key]}"
