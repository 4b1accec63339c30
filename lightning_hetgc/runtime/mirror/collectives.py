"""The strategy's `barrier`, `broadcast`, `reduce` and `all_gather`, none of which may wait for a lost worker.

While all ranks run the same code (set-up, and the script between calls) workers follow the master through the store.
During training and evaluation the master alone holds everything, so the collectives have nothing to exchange.
"""

import contextlib
import pickle
import time
from collections import Counter
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, Literal

from lightning_hetgc.runtime.adapter.introspection import Caller
from lightning_hetgc.runtime.errors import OnceOnly, UnsupportedError, WorkerError, leave, name_ranks
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.placement import Placement
from lightning_hetgc.runtime.transport.rendezvous import CallOver, CallStore, MasterGone

_in_partition: ContextVar[bool] = ContextVar("in_partition", default=False)

_NO_COLLECTIVES = (
    "Under HetGCStrategy each rank runs `training_step` on its own partitions at its own pace, so there is nobody to"
    " exchange with. Remove the collective: `self.log` and torchmetrics already count every sample once, and"
    " `on_train_batch_end` sees the whole batch."
)


@contextlib.contextmanager
def forbidden() -> Iterator[None]:
    token = _in_partition.set(True)
    try:
        yield
    finally:
        _in_partition.reset(token)


def advice(error: BaseException) -> str:
    """What to add to torch's complaint about the missing default process group."""
    if "Default process group has not been initialized" not in str(error):
        return ""
    return (
        "\n\nHetGCStrategy creates no default process group, because its collectives would wait for stragglers. Give"
        " a DistributedSampler `num_replicas=trainer.world_size, rank=trainer.global_rank` or drop it, and read ranks"
        f" from the Trainer. {_NO_COLLECTIVES}"
    )


class Collectives:
    def __init__(
        self, call: CallStore | None = None, placement: Placement | None = None, patience: float = 0.0
    ) -> None:
        self._call, self._placement, self._patience = call, placement, patience
        self._stage: Literal["setup", "alone", "after"] = "alone"
        self._counts: Counter[str] = Counter()
        self._warn = OnceOnly(speaks=placement is not None and placement.rank == 0 and placement.world_size > 1)

    def enter(self, stage: Literal["setup", "alone", "after"]) -> None:
        if self._call is not None and self._placement is not None:
            if self._stage == "setup" and self._placement.rank == 0:
                self._call.publish("set_up")
            self._stage = stage

    def barrier(self, name: str | None, caller: Caller) -> None:
        self._refuse_in_partition("barrier", caller)
        call, placement = self._call, self._placement
        if call is None or placement is None or self._stage == "alone":
            return
        if caller.is_lightning and name not in ("pre_setup", "post_setup", "Trainer.save_checkpoint"):
            return
        key = self._next_key("barrier", caller)
        call.publish(f"{key}/{placement.rank}")
        if placement.rank != 0:
            self._follow(f"{key}/passed", caller)
            # `prepare_data` has just run, on rank 0 or on the first rank of each host.
            if name == "pre_setup" and not call.wait(f"{key}/{placement.rank - placement.local_rank}", call.is_over):
                raise CallOver
            return
        if not caller.is_lightning and self._stage == "setup":
            deadline = time.monotonic() + self._patience
            ranks = range(placement.world_size)
            if late := [r for r in ranks if not call.wait(f"{key}/{r}", lambda: time.monotonic() > deadline)]:
                raise WorkerError(
                    f"{name_ranks(late).capitalize()} did not reach the barrier in `{caller.name}` within"
                    f" {self._patience:.0f} s. Check those processes, or raise `timeout`."
                )
        call.publish(f"{key}/passed")

    def broadcast(self, value: Any, source: int, caller: Caller) -> Any:
        self._refuse_in_partition("broadcast", caller)
        if source != 0:
            raise UnsupportedError(f"HetGCStrategy broadcasts only from rank 0, since rank {source} may be lost.")
        if self._call is None or self._placement is None or self._stage == "alone":
            return value
        key = self._next_key("broadcast", caller)
        if self._placement.rank == 0:
            # Only the user's own call makes a worker unpickle. Lightning's values are all plain.
            with contextlib.suppress(codec.NotPlainError):
                self._call.publish(key, value if caller.is_lightning else pickle.dumps(value))
            return value
        if not self._follow(key, caller):
            return value
        received = self._call.read(key)
        return received if caller.is_lightning else pickle.loads(received)

    def check_reduction(self, name: str, caller: Caller) -> None:
        self._refuse_in_partition(name, caller)
        if self._stage == "setup" and not caller.is_lightning:
            raise UnsupportedError(
                f"`{name}` was called during set-up. HetGCStrategy cannot combine values from all ranks, since any"
                " worker may be restarted. Compute the value on rank 0 and use `trainer.strategy.broadcast`."
            )
        if not caller.is_lightning:
            self._warn(
                "Under HetGCStrategy `all_gather` and `reduce` act as in a world of one rank, because rank 0 has seen"
                " every sample. Do not divide their results by `world_size`, or index them by rank."
            )

    def _follow(self, key: str, caller: Caller) -> bool:
        call = self._call
        assert call is not None
        assert self._placement is not None
        if self._stage == "after":
            try:
                reached = call.wait_for_master(key, lambda: not call.is_latest())
            except MasterGone as error:
                raise leave(self._placement.rank, str(error)) from None
        else:
            reached = call.wait(key, lambda: call.has("set_up") or call.is_over())
            if not reached and call.is_over():
                raise CallOver
        if not reached and not caller.is_lightning:
            raise UnsupportedError(f"`{caller.name}` calls a collective on this rank that rank 0 did not call.")
        return reached

    def _next_key(self, kind: str, caller: Caller) -> str:
        key = f"{self._stage}/{kind}/{caller.name}"
        self._counts[key] += 1
        return f"{key}/{self._counts[key]}"

    @staticmethod
    def _refuse_in_partition(name: str, caller: Caller) -> None:
        if _in_partition.get() and not caller.is_lightning:
            raise UnsupportedError(f"`{name}` was called inside `training_step`. {_NO_COLLECTIVES}")
