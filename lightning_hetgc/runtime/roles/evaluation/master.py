"""Rank 0's part in an evaluation: it goes through the batches in order, and runs each or takes a worker's result.

Its own batches run for real. So whatever a worker cannot carry back is put right by running that batch here.
"""

import contextlib
import dataclasses
import functools
import itertools
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import endings, evaluation, logs, passes
from lightning_hetgc.runtime.adapter.evaluation import BatchTurn, Evaluation
from lightning_hetgc.runtime.data import evaluation as data
from lightning_hetgc.runtime.data import seeding
from lightning_hetgc.runtime.errors import OnceOnly
from lightning_hetgc.runtime.mirror.evaluation import results, watch
from lightning_hetgc.runtime.mirror.evaluation.datasets import DatasetWatch
from lightning_hetgc.runtime.mirror.hooks.readers import EvaluationHooks
from lightning_hetgc.runtime.mirror.isolation import outlets
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.mirror.state.nodes import Difference
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.changes import Path
from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.messages import Context, EvaluationRequest, Order, Piece
from lightning_hetgc.runtime.roles.cluster import Cluster
from lightning_hetgc.runtime.roles.compute import worker_callbacks
from lightning_hetgc.runtime.schedule import events
from lightning_hetgc.runtime.schedule.evaluation import EvaluationTask
from lightning_hetgc.runtime.tensors.weights import Layout

_POLL_SECONDS = 0.001
_MOST_LISTS = 16  # each that is found costs a new start


class MasterEvaluation:
    """The master's part in all the evaluations of one call of the Trainer.

    `prepare` sends the present state and weights.
    """

    def __init__(
        self, trainer: Trainer, cluster: Cluster, layout: Layout, seed: int, prepare: Callable[[], Context]
    ) -> None:
        self.trainer, self.cluster, self.layout, self.seed, self.prepare = trainer, cluster, layout, seed, prepare
        self.lists: list[Path] = []
        self._data: data.EvaluationData | None = None
        self._warn = OnceOnly()

    def share(self, loop: Evaluation, datasets: DatasetWatch) -> "_Evaluation | None":
        loaders = loop.loaders
        if (obstacle := loop.obstacle() or next(filter(None, map(data.obstacle, loaders)), None)) is not None:
            self.say_alone(obstacle)
            return None
        if self._data is None or list(map(id, self._data.loaders)) != list(map(id, loaders)):
            self.close()
            self._data = data.EvaluationData(loaders, self.seed)
        return _Evaluation(self, loop, self._data, datasets)

    def say_alone(self, reason: str) -> None:
        self._warn(f"Rank 0 evaluates alone, because {reason}. The results are the same, and take longer.")

    def close(self) -> None:
        if self._data is not None:
            self._data.close()


class _Evaluation:
    def __init__(
        self, shared: MasterEvaluation, loop: Evaluation, batches: data.EvaluationData, datasets: DatasetWatch
    ) -> None:
        self._shared_evaluation, self._loop, self._data, self._datasets = shared, loop, batches, datasets
        self._trainer, self._cluster, self._stage = shared.trainer, shared.cluster, loop.stage
        hooks = evaluation.HOOKS[loop.stage]
        self._step_name = f"`{hooks}_step`"
        self._hooks = EvaluationHooks.of(self._trainer, hooks)
        self._hooks_read_batches = self._hooks.start_reads_batch or self._hooks.end_reads_batch
        self._has_hooks = self._hooks.start or self._hooks.end
        self._given: int | None = None  # a digest of a worker's batch, as the start hooks get it
        self._source = batches.draw(loop.max_batches, self._trainer.global_step)
        self._ahead: deque[Piece] = deque()
        self._firsts: dict[int, Piece] = {}
        self._task: EvaluationTask | None = None  # while the workers have a share
        self._fingerprint: Fingerprint | None = None  # of the present batch, if it is a loader's first
        self._watch: watch.EvaluationWatch | None = None
        self._context: Context | None = None
        self._is_seeded = False  # by a hook, so that the batches draw one after another from the same streams
        self._seed = 0  # ours, for the present batch

    @contextlib.contextmanager
    def starting(self) -> Iterator[None]:
        with seeding.watched() as seeds:
            yield
        self._is_seeded = bool(seeds)

    def begin(self) -> bool:
        if self._is_seeded:
            self._shared_evaluation.say_alone("a hook has seeded or used a global random generator")
        else:
            self._deal()
        return not self._is_seeded

    def _deal(self) -> None:
        """Begin to deal batches, or begin again when the workers need the state anew.

        What they have done ahead is dropped.
        """
        shared, trainer = self._shared_evaluation, self._trainer
        self._stop_dealing()
        module = trainer.lightning_module
        if not shared.layout.fits(module) or any(each.is_inference() for each in module.parameters()):
            shared.say_alone("the model's tensors have been replaced")
            return
        if (change := self._datasets.change) is not None:
            way_out = "That would reach the workers if `setup` had put the dataset in the module or the data module"
            shared.say_alone(f"only rank 0 {change}. {way_out}")
            return
        evaluation_request = EvaluationRequest(self._stage, self._loop.loader_epoch, tuple(shared.lists))
        self._context = dataclasses.replace(shared.prepare(), evaluation_request=evaluation_request)
        self._watch = watch.EvaluationWatch(self._loop, shared.layout, evaluation_request.lists)
        begun = events.EvaluationBegun(self._context, self._cluster.links.weights_version, self._data.depth)
        offers = map(events.BatchOffered, (*self._firsts.values(), *self._ahead))
        with self._cluster.after(begun, *offers) as coordinator:
            self._task = coordinator.evaluation

    def close(self) -> None:
        self._stop_dealing()
        self._data.rest()

    def has_next(self, loader: int) -> bool:
        self._draw_ahead()
        return bool(self._ahead) and self._ahead[0].partition == loader

    @contextlib.contextmanager
    def turn(self, loader: int, batch_idx: int) -> Iterator[BatchTurn]:
        piece = self._ahead.popleft()
        assert (piece.partition, piece.batch_idx) == (loader, batch_idx)
        found, obstacle = self._await(piece)
        started, is_real = time.perf_counter(), found is None or self._hooks_read_batches
        is_inert = found is not None and found.is_inert and not is_real and not self._has_hooks
        watching = self._watch if found is None or self._has_hooks else None
        key = (self._shared_evaluation.seed, self._stage, piece.epoch, loader, batch_idx)
        keeps_streams = is_inert or self._is_seeded
        with contextlib.nullcontext() if keeps_streams else seeding.set_aside():
            batch = self._data.take(piece, self._upcoming()) if is_real else torch.empty(piece.size, 0, device="cpu")
            digest = None if batch_idx else contents.digest(batch)
            if watching is not None:
                watching.before(is_first=not batch_idx)
            with contextlib.nullcontext() if keeps_streams else seeding.seeded(*key):
                self._seed = torch.initial_seed()
                transferred = functools.partial(self._transferred, found is not None and self._hooks.start_reads_batch)
                yield BatchTurn(
                    batch, is_real, is_inert, transferred, functools.partial(self._step, piece, found, digest)
                )
                left = seeding.global_states() if self._is_seeded and not keeps_streams else None
        if left is not None:
            seeding.restore_global_states(left)
        if found is None:
            self._ran(piece, started)
        if watching is not None and watching is self._watch:
            self._review(watching, piece, obstacle)

    def _transferred(self, is_watched: bool, batch: Any) -> Any:
        self._given = contents.digest(batch) if is_watched else None
        return batch

    def _step(
        self,
        piece: Piece,
        found: results.EvaluationResult | None,
        digest: int | None,
        run: Callable[[Any], Any],
        batch: Any,
    ) -> Any:
        """Run or replay the step. A loader's first batch has a `digest`, and its fingerprint is kept."""
        if self._hooks.start and torch.initial_seed() != self._seed:
            self._is_seeded = True
            self._go_alone(f"a hook before {self._step_name} sets a seed")
        watching, run = self._watch, functools.partial(self._run_here, run)
        if found is not None:
            # The worker has run the step on the state and the batch from before the start hooks.
            differences = watching.so_far() if watching and self._hooks.start else []
            changes = _changes(watching, differences) if watching and self._hooks.start else []
            changes += ["changes the batch"] * (self._given is not None and self._given != contents.digest(batch))
            if watching and not differences and not changes:
                return found.replay(self._trainer, watching, piece.size)
            if changes:
                self._go_alone(f"a hook before {self._step_name} {changes[0]}")
            if not self._hooks_read_batches:
                batch = passes.to_device(self._trainer, self._data.take(piece, self._upcoming()), piece.partition)
        if digest is None or watching is None:
            return run(batch)
        totals = watching.metrics.totals()
        with logs.overheard(self._trainer, values := list[Any]()):
            output = run(batch)
        ours = results.values_of(values, output, watching.appended(), watching.metrics.gains(totals))
        self._fingerprint = Fingerprint(0, batch=digest, values=ours)
        return output

    def _run_here(self, run: Callable[[Any], Any], batch: Any) -> Any:
        """A worker may know that it is not rank 0 from `setup`, and leave out what only that rank writes."""
        if self._task is None:
            return run(batch)
        with outlets.overheard() as uses:
            output = run(batch)
        if "file" in uses:
            self._go_alone(f"{self._step_name} writes a file")
        return output

    def _draw_ahead(self) -> None:
        window = self._data.depth if self._task is None else self._task.window
        for piece in itertools.islice(self._source, max(0, window - len(self._ahead))):
            self._ahead.append(piece)
            if not piece.batch_idx:
                self._firsts[piece.partition] = piece
            try:
                codec.check(piece)
            except codec.NotPlainError as error:
                self._go_alone(f"a sampler yields {error}")
            if self._task is not None:
                self._cluster.handle(events.BatchOffered(piece))

    def _upcoming(self) -> list[Piece]:
        if self._task is None or self._hooks_read_batches:
            return list(self._ahead)
        with self._cluster.lock:
            own = self._task.own_batches()
        return [piece for piece in self._ahead if (piece.partition, piece.batch_idx) in own or not piece.batch_idx]

    def _await(self, piece: Piece) -> tuple[results.EvaluationResult | None, str]:
        """A worker's result. Without one the batch is run here, and the text says why if the worker has told."""
        while self._task is not None and self._watch is not None:
            with self._cluster.after(events.Tick(), events.BatchDue(piece)) as coordinator:
                turn = coordinator.turn
            if turn is None:
                endings.raise_on_sigterm(self._trainer)
                time.sleep(_POLL_SECONDS)
            elif turn.doubt is not None:
                self._go_alone(f"{self._step_name} {turn.doubt}")
            elif turn.effects is None:
                return None, turn.obstacle
            else:
                found: results.EvaluationResult = codec.decode(turn.effects, self._trainer.strategy.root_device)
                return found if found.fits(self._watch) else None, ""
        return None, ""

    def _ran(self, piece: Piece, started: float) -> None:
        if self._context is not None:
            for callback in worker_callbacks(self._trainer):
                callback._after_partition(0, Order(0, 0, self._context), piece, time.perf_counter() - started)
        fingerprint, self._fingerprint = self._fingerprint, None
        if self._task is not None:
            self._cluster.handle(events.BatchRun(piece, time.perf_counter() - started, fingerprint))

    def _review(self, watching: watch.EvaluationWatch, piece: Piece, obstacle: str) -> None:
        """After code of the user's has run here: the workers' batches must not depend on what it has changed."""
        lists, differences = self._shared_evaluation.lists, watching.after()
        new = [path for each in differences for path in watch.grown_lists(each)]
        changes = _changes(watching, differences)
        lists += [path for path in new if path not in lists][: _MOST_LISTS - len(lists)]
        changes += ["collects outputs in too many lists"] * any(path not in lists for path in new)
        if changes and piece.batch_idx:  # a first batch often fills caches, or keeps a sample
            self._go_alone(f"{self._step_name}{' or a hook around it' * self._has_hooks} {changes[0]}")
        elif changes or new:
            self._deal()
        elif obstacle:
            self._go_alone(f"{self._step_name} {obstacle}")

    def _go_alone(self, reason: str) -> None:
        if self._task is not None:
            self._shared_evaluation.say_alone(reason)
            self._stop_dealing()

    def _stop_dealing(self) -> None:
        self._task = self._watch = None
        self._cluster.handle(events.TaskAbandoned())


def _changes(watching: watch.EvaluationWatch, differences: list[Difference]) -> list[str]:
    """Describe the differences. Lists that have only grown are left out."""
    changes = [watch.describe(each) for each in differences if not watch.grown_lists(each)]
    return changes + ["changes a parameter or a buffer"] * watching.weights_have_changed()
