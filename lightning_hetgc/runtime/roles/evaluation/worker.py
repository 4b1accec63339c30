"""A worker's part in an evaluation: load a batch, run the step, and say what came of it."""

import functools
import time
from collections.abc import Callable

from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import evaluation
from lightning_hetgc.runtime.adapter.passes import to_device
from lightning_hetgc.runtime.data.evaluation import EvaluationData
from lightning_hetgc.runtime.data.seeding import seeded, taken_up
from lightning_hetgc.runtime.mirror.diagnosis import failure
from lightning_hetgc.runtime.mirror.evaluation import results
from lightning_hetgc.runtime.mirror.evaluation.watch import EvaluationWatch
from lightning_hetgc.runtime.mirror.hooks.readers import EvaluationHooks
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.messages import Answer, Evaluated, EvaluationRequest, Order
from lightning_hetgc.runtime.roles.compute import dropped, worker_callbacks
from lightning_hetgc.runtime.tensors.weights import Layout
from lightning_hetgc.runtime.transport.mailbox import Mailbox
from lightning_hetgc.runtime.world import views


class WorkerEvaluation:
    def __init__(self, trainer: Trainer, layout: Layout, seed: int, mailbox: Mailbox) -> None:
        self._trainer, self._layout, self._seed, self._mailbox = trainer, layout, seed, mailbox
        self._data: tuple[float, EvaluationData] | None = None  # with the epoch of its loaders
        self._watch: tuple[int, EvaluationWatch, EvaluationHooks] | None = (
            None  # with the step whose weights the model has
        )

    def answer(self, order: Order, load_weights: Callable[[], bool]) -> Answer:
        trainer, evaluation_request, rank = self._trainer, order.context.evaluation_request, self._trainer.global_rank
        assert evaluation_request is not None
        started = time.perf_counter()
        try:
            for callback in worker_callbacks(trainer):
                callback._before_order(rank, order, functools.partial(self._mailbox.pause, order))
            if not order.pieces or not self._mailbox.is_wanted(order):
                return dropped(order)
            if self._watch is None or self._watch[0] != order.step:
                self._watch = None
                if not load_weights():
                    return dropped(order)
            with evaluation.entered(trainer, evaluation_request.stage) as loop:
                if self._watch is None:
                    hooks = EvaluationHooks.of(trainer, evaluation.HOOKS[evaluation_request.stage])
                    self._watch = order.step, EvaluationWatch(loop, self._layout), hooks
                data, started = self._loaders(loop, evaluation_request), time.perf_counter()
                effects, obstacle, fingerprint = self._run(order, loop, data, *self._watch[1:])
            for callback in worker_callbacks(trainer):
                callback._after_partition(rank, order, order.pieces[0], time.perf_counter() - started)
        except Exception as error:
            self._watch = None
            if (failed := failure(order, error, "error", trainer.strategy.root_device)).kind == "broken":
                return failed
            effects, obstacle, fingerprint = b"", f"fails on rank {rank} ({failed.summary})", None
        return Evaluated(order.step, order.number, time.perf_counter() - started, effects, obstacle, fingerprint)

    def rest(self) -> None:
        if self._data is not None and self._watch is not None:
            self._data[1].rest()
        self._watch = None

    def close(self) -> None:
        if self._data is not None:
            self._data[1].close()

    def _loaders(self, loop: evaluation.Evaluation, evaluation_request: EvaluationRequest) -> EvaluationData:
        if self._data is None or self._data[0] != evaluation_request.loader_epoch:
            self.close()
            with taken_up():
                loop.build_loaders()
            self._data = evaluation_request.loader_epoch, EvaluationData(loop.loaders, self._seed)
        return self._data[1]

    def _run(
        self,
        order: Order,
        loop: evaluation.Evaluation,
        data: EvaluationData,
        watch: EvaluationWatch,
        hooks: EvaluationHooks,
    ) -> tuple[bytes, str, Fingerprint | None]:
        (piece,), evaluation_request = order.pieces, order.context.evaluation_request
        assert evaluation_request is not None
        upcoming = [each for later in self._mailbox.queued() if self._mailbox.is_wanted(later) for each in later.pieces]
        with loop.without_gradients(), views.within(views.View()):
            batch = data.take(piece, upcoming)
            digest = None if piece.batch_idx else contents.digest(batch)
            watch.before(is_first=False)
            with seeded(self._seed, evaluation_request.stage, piece.epoch, piece.partition, piece.batch_idx):
                transfer = functools.partial(to_device, self._trainer, batch, piece.partition)
                step = functools.partial(loop.run_step, batch_idx=piece.batch_idx, loader=piece.partition)
                found, obstacle = results.capture(self._trainer, watch, hooks, evaluation_request.lists, transfer, step)
        if watch.weights_have_changed():
            self._watch, obstacle = None, "changes a parameter or a buffer"
        try:
            effects = found.encoded()
        except codec.NotPlainError as error:
            return b"", f"returns or collects {error}, which cannot be sent without pickle", None
        rank = self._trainer.global_rank
        return effects, obstacle, None if digest is None else Fingerprint(rank, batch=digest, values=found.values())
