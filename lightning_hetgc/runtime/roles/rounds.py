"""One round as the master's main thread runs it: it orders a task, works on its own rows, and gets the decoded sum."""

from collections.abc import Callable

from lightning_hetgc.runtime.data.loading import PartitionLoader
from lightning_hetgc.runtime.errors import WorkerError
from lightning_hetgc.runtime.protocol import exceptions
from lightning_hetgc.runtime.protocol.messages import Context
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch
from lightning_hetgc.runtime.roles.cluster import Cluster
from lightning_hetgc.runtime.roles.compute import RowRunner
from lightning_hetgc.runtime.roles.partition import StepModel
from lightning_hetgc.runtime.schedule.orders import Task
from lightning_hetgc.runtime.schedule.rounds import Decoded
from lightning_hetgc.runtime.tensors.payloads import PayloadLayout


class OrderedRound:
    """Making one orders its task. It ends with `discard`, or when what `collect` gave has been added up."""

    def __init__(
        self,
        task: Task,
        batch: GlobalBatch,
        payload: PayloadLayout,
        cluster: Cluster,
        runner: RowRunner,
        loader: PartitionLoader,
    ) -> None:
        """`batch` and `payload` are the task's. With no piece in the batch, there is nothing to order."""
        self.task, self.batch, self.payload = task, batch, payload
        self._cluster, self._runner, self._loader = cluster, runner, loader
        self._decoded: Decoded | None = None
        if batch.pieces:
            cluster.begin(task)

    @property
    def context(self) -> Context:
        return self.task.context

    def collect(self, model: Callable[[], StepModel], interrupt: Callable[[], None]) -> Decoded:
        """Wait until it decodes. `model` is asked only if the master has a row."""
        if self._decoded is None:
            self._decoded = self._await(model, interrupt) if self.batch.pieces else Decoded([], {}, {}, {}, {})
        return self._decoded

    def discard(self) -> None:
        """Give it up, whether or not it has decoded."""
        decoded, self._decoded = self._decoded, None
        if decoded is None:
            self._cluster.abandon(lambda order: self._runner.run(order, self._loader, None))
        else:
            decoded.release()

    def _await(self, model: Callable[[], StepModel], interrupt: Callable[[], None]) -> Decoded:
        runner = self._runner
        runner.last_error = None
        try:
            return self._cluster.collect(lambda order: runner.run(order, self._loader, model()), interrupt)
        except WorkerError as error:
            if runner.last_error is not None and runner.is_alone:
                raise runner.last_error from None
            if error.classes:
                # The script's own `except` clause must catch it, as it would under DDP.
                classes = exceptions.class_names(type(error)) + error.classes
                raise exceptions.rebuild(classes, error.args) from runner.last_error
            raise error from runner.last_error
