"""The master's view of the training data: the present loaders, and the batch that Lightning's loop is at."""

from typing import Any

from lightning.pytorch import Trainer

from lightning_hetgc.runtime.data import splitting
from lightning_hetgc.runtime.data.feed import Feed
from lightning_hetgc.runtime.data.loaders import train_loaders
from lightning_hetgc.runtime.mirror.hooks.batches import BatchHooks
from lightning_hetgc.runtime.mirror.hooks.code import HookCode
from lightning_hetgc.runtime.mirror.state.recorder import Recorder
from lightning_hetgc.runtime.protocol.partitions import GlobalBatch


class Batches:
    """It exists from when the train loaders have first been built."""

    def __init__(
        self, trainer: Trainer, feed: Feed, seed: int, recorder: Recorder, code: HookCode, resumes: bool
    ) -> None:
        self._trainer, self.feed, self._recorder = trainer, feed, recorder
        self.hooks = BatchHooks(trainer, seed, code)
        self.loaders = train_loaders(trainer, None)
        code.lengths_differ = self.loaders.have_own_batches
        self.selections = tuple(loader.describe_selection() for loader in self.loaders.flat)
        # A resumed run does not read the streams' first batch, which workers compare theirs with.
        is_due = resumes and self.loaders.streams and splitting.is_possible(trainer, self.loaders.flat)
        self.first_items = splitting.peek(self.loaders, seed) if is_due else None
        feed.resume_between_epochs(self.loaders, trainer.current_epoch)
        self.datasets: tuple[str, ...] = ()
        self.epoch_step = trainer.global_step

    def follow_loaders(self) -> None:
        self.loaders = train_loaders(self._trainer, self.loaders)

    def begin_epoch(self, epoch: int, skip: int) -> None:
        self.datasets = tuple(loader.describe() for loader in self.loaders.flat)
        self.epoch_step = self._trainer.global_step
        self.feed.begin_epoch(self.loaders, epoch, skip)

    def advance(self, batch: GlobalBatch, is_within_series: bool) -> Any:
        """Move on to this global batch, and return what Lightning's loop gets for it."""
        if loads := self.hooks.load(self.loaders):
            self._recorder.note_hooks()
        stand_in = self.hooks.advance(self.loaders, self._recorder.data_version, batch, self.feed.upcoming)
        if loads:
            self._recorder.note_loading()
        self._recorder.before_start_hooks(is_within_series)
        return stand_in
