"""Runs one global batch under manual optimization: the real run on the master, and a round of replays for each pass."""

import dataclasses
import itertools
from typing import Any

from lightning.pytorch import Trainer
from typing_extensions import override

from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.data import seeding
from lightning_hetgc.runtime.data.loading import Bundle
from lightning_hetgc.runtime.mirror.effects.capture import Captured
from lightning_hetgc.runtime.mirror.effects.shares import Share, Shares
from lightning_hetgc.runtime.mirror.effects.tripwire import Tripwire
from lightning_hetgc.runtime.mirror.state.marks import Origin
from lightning_hetgc.runtime.mirror.state.recorder import Recorder
from lightning_hetgc.runtime.protocol.messages import Context, Welcome
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch, calls, fused
from lightning_hetgc.runtime.protocol.replays import Event, Replay
from lightning_hetgc.runtime.roles.batches import Batches
from lightning_hetgc.runtime.roles.cluster import Cluster
from lightning_hetgc.runtime.roles.manual.real import RealRun, Round, Stage
from lightning_hetgc.runtime.roles.manual.replays import Replayer
from lightning_hetgc.runtime.roles.partition import Ran
from lightning_hetgc.runtime.roles.steps import Gradient, Steps, gradients_set_aside
from lightning_hetgc.runtime.tensors.buffers import BufferChanges
from lightning_hetgc.runtime.tensors.payloads import PayloadLayout
from lightning_hetgc.runtime.tensors.weights import Layout

_FIRST_CHECKS = 4  # steps in which replays check their writes to parameters; after them, ever more rarely
_OWN_RUN = -1


class ManualSteps(Steps):
    def __init__(
        self, trainer: Trainer, cluster: Cluster, batches: Batches, recorder: Recorder, welcome: Welcome, layout: Layout
    ) -> None:
        super().__init__(trainer, cluster, batches, recorder, welcome, layout)
        assert isinstance(self._runner.partitions, Replayer)
        self._replayer, self._wants_outputs, device = (
            self._runner.partitions,
            welcome.wants_outputs,
            trainer.strategy.root_device,
        )
        self._real_buffers, self._tripwire = BufferChanges(layout, device), Tripwire(layout, device)
        self.used: set[int] = set()  # ids of the parameters whose present gradients an optimizer has stepped with
        self._sent: set[int] = (
            set()
        )  # positions of those that have ever needed a gradient, when the step began or in it
        self._count = 0
        self._real: RealRun | None = None

    @property
    def is_halfway(self) -> bool:
        """Whether an optimizer has stepped for a batch that is not finished."""
        return self._real is not None and self._real.has_stepped

    def run_manually(self) -> dict[str, Any]:
        tensors, self._count = self.prepare(), self._count + 1
        self._recorder.before_real_step()
        self._batch, call = self._with_own_call(self._batches.current)
        self._checks = self._count <= _FIRST_CHECKS or self._count.bit_count() == 1
        self._include(tensors.flags())
        self._ordered: tuple[Context, PayloadLayout] | None = None
        if not self._checks:
            self._order(0, ())  # most steps begin with a backward pass, and nobody need wait to see that
        self._model, self._loader = self._begin(tensors)
        self._loader.enter_epoch(self.context.epoch)
        stage = Stage(self._trainer, self._replayer, self._model, self._real_buffers, self._tripwire, self.used)
        real = self._real = RealRun(stage, call, self._round, self._checks)
        try:
            with seeding.set_aside():
                captured, last = real.run(self._loader.take(call), self._wants_outputs)
        finally:
            real.release()
        self._real = None

        own = fused(call)
        partitions = dict(sorted({**last.captured, own.partition: captured}.items()))
        sizes = {**last.sizes, own.partition: own.size}
        shares = Shares([Share(sizes[j], sizes[j], None) for j in partitions], False)
        self._replayer.buffers.apply(last.buffer_changes, tensors)
        outputs = self._replayer.effects.apply_with_real(list(partitions.values()), captured, shares)
        self._recorder.note_step(Origin.REAL_STEP)
        self._verification.expect_unsent(self._replayer.effects.changed_lists)
        self.give_warnings()
        return outputs

    def _with_own_call(self, batch: GlobalBatch) -> tuple[GlobalBatch, Bundle]:
        """The real run is the first call of the master's row. Nobody may fuse its partitions with others."""
        coordinator = self._cluster.coordinator
        with self._cluster.lock:
            assert coordinator.planner is not None
            live = [rank for rank in coordinator.roster.live if rank not in coordinator.router.team.left_out]
            row = coordinator.planner.plan(live).rows[0] if 0 in live else {}
        held = [batch.pieces[j] for j in row if j in batch.pieces] or [next(iter(batch.pieces.values()))]
        call = [dataclasses.replace(piece, run=_OWN_RUN) for piece in calls(held, batch.largest_call)[0]]
        return dataclasses.replace(batch, pieces=batch.pieces | {piece.partition: piece for piece in call}), call

    def _include(self, flags: list[bool]) -> tuple[int, ...]:
        self._sent.update(itertools.compress(itertools.count(), flags))
        self._unsent = tuple(position for position in range(len(flags)) if position not in self._sent)
        return self._unsent

    def _order(self, target: int, events: tuple[Event, ...]) -> None:
        plan = Replay(target, events, self._unsent, self._checks)
        context = dataclasses.replace(self.context, replay=plan, loss_scale=internals.loss_scale(self._trainer))
        if updates := [event.update for event in events if event.update is not None]:
            self._cluster.extend(self._replayer.updates(self._model).end_of(updates[-1]))
        self._ordered = context, self.order(context, self._batch)

    def _round(self, target: int, events: tuple[Event, ...], flags: list[bool]) -> Round:
        """Have every partition replayed as far as the real run has come."""
        unsent, tensors = self._unsent, self._model.tensors
        is_foreseen = self._include(flags) == unsent and not any(e.update or e.kind == "step" for e in events)
        with gradients_set_aside(tensors):
            if self._ordered is not None and not is_foreseen:
                self._cluster.abandon(lambda order: self._runner.run(order, self._loader, None))
                self._ordered = None
            if self._ordered is None:
                self._order(target, events)
            assert self._ordered is not None
            (context, payload), self._ordered = self._ordered, None
            decoded = self.collect(self._loader, self._model)
            total = decoded.add_up(payload, self._cluster.pool)

            def repeat(partition: int) -> Ran:
                return self._replayer.run(self._loader, decoded.calls[partition], context, self._model, closely=True)

            if events[-1].kind != "end":
                self._verification.check(decoded, context, repeat, False)
        others = {j: fused(call) for j, call in decoded.calls.items() if call[0].run != _OWN_RUN}
        return Round(
            Gradient(payload, total, tensors.parameters, decoded.unused),
            self._mean_loss(self._shares(decoded), payload),
            payload.buffers(total).clone(),
            {j: Captured.decoded(decoded.outcomes[j].effects, self._device) for j in others},
            {j: piece.size for j, piece in others.items()},
        )

    @override
    def _interrupt(self) -> None:
        if not self.is_halfway:  # a checkpoint from there could not be resumed exactly
            super()._interrupt()
