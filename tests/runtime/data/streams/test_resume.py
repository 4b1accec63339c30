"""A run that is resumed from any checkpoint ends with the uninterrupted run's model."""

import random
from types import SimpleNamespace

import pytest
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

from tests.support import Journal, Net, Samples, assert_same, hetgc, loader, stock, trained


class Reshuffled(Samples):
    """Each epoch's order depends on a generator and a counter that go on, and on what a hook has set."""

    def __init__(self):
        super().__init__(150)
        self.stages, self.offset = [SimpleNamespace(dice=random.Random(0), passes=0)], [0]

    @property
    def epoch(self):
        return self.offset[0]

    def set_epoch(self, epoch):
        self.offset[0] = epoch

    def __iter__(self):
        samples = list(super().__iter__())
        self.stages[0].passes += 1
        for _ in range(self.stages[0].passes):
            self.stages[0].dice.shuffle(samples)
        yield from samples[self.epoch :] + samples[: self.epoch]


class SetEpoch(Callback):
    def on_train_epoch_start(self, trainer, pl_module):
        if hasattr(source := getattr(trainer.train_dataloader, "dataset", None), "set_epoch"):
            source.set_epoch(7 * trainer.current_epoch)


class Stateful:
    """Its state is used by the next `iter`, as that of torchdata's loader is."""

    def __init__(self, size):
        self.batches, self.position, self.restored = list(loader(size, 150)), 0, False

    def __iter__(self):
        self.position, self.restored = self.position * self.restored, False
        while self.position < len(self.batches):
            Journal().add(position=self.position)
            self.position += 1
            yield self.batches[self.position - 1]

    def state_dict(self):
        return {"position": self.position}

    def load_state_dict(self, state):
        self.position, self.restored = state["position"], True


class SizedStateful(Stateful):
    """It goes on resuming until a pass has run out, as litdata's does."""

    def __len__(self):
        return len(self.batches)

    def __iter__(self):
        restored, passing = self.restored, super().__iter__()
        for batch in passing:
            self.restored = restored
            yield batch
        self.restored = False


class Continuing(Stateful):
    """It never ends, and each epoch goes on where the last has stopped."""

    def __iter__(self):
        while True:
            self.position += 1
            yield self.batches[self.position - 1]

    def __init__(self, size):
        self.batches, self.position = list(loader(size, 400)), 0


CASES = {
    "skipping": (lambda size: DataLoader(Reshuffled(), size), {}),
    "a generator": (lambda size: (batch for batch in loader(size, 400)), {"limit_train_batches": 6}),
    "state": (Stateful, {}),
    "state and a length": (SizedStateful, {}),
    "state and no end": (Continuing, {"limit_train_batches": 6}),
}


def trainer(**options):
    return hetgc(
        devices=2, strategy={"scheme": "naive"}, callbacks=[SetEpoch(), *options.pop("callbacks", [])], **options
    )


@pytest.mark.filterwarnings("error:The first .* batches of epoch")
@pytest.mark.parametrize("name", CASES)
def test_resuming_in_the_middle_at_the_last_batch_and_between_epochs(name):
    make, options = CASES[name]
    options = {**options, "max_epochs": 3}
    steps = ModelCheckpoint("steps", "{step}", every_n_train_steps=1, save_top_k=-1)
    epochs = ModelCheckpoint("epochs", "{epoch}", save_top_k=-1)
    whole = trained(trainer(callbacks=[steps, epochs], enable_checkpointing=True, **options), Net(), make(10))
    assert_same(whole, trained(stock(callbacks=[SetEpoch()], **options), Net(), make(20)))
    per_epoch = whole.trainer.global_step // 3
    for path in (f"steps/step={per_epoch + 4}", f"steps/step={2 * per_epoch}", "epochs/epoch=1"):
        assert_same(trained(trainer(**options), Net(), make(10), ckpt_path=f"{path}.ckpt"), whole)


def test_a_loaders_state_is_that_of_the_last_trained_batch_and_spares_the_skipping():
    (first := trainer(max_steps=4)).fit(Net(), Stateful(10))
    first.save_checkpoint("stopped.ckpt")
    assert Journal().read(position=9), "it has read ahead"
    Journal().path.unlink()
    resumed = trained(trainer(max_epochs=1), Net(), Stateful(10), ckpt_path="stopped.ckpt")
    positions = [entry["position"] for entry in Journal().read()]
    assert [each for each in positions if each > 1] == list(range(8, 15))  # the ranks compare their first global batch
    assert_same(resumed, trained(stock(max_epochs=1), Net(), Stateful(20)))


def test_a_stream_that_has_changed_since_the_checkpoint_is_warned_of():
    (first := trainer(max_steps=2)).fit(Net(), DataLoader(Samples(100), 10))
    first.save_checkpoint("stopped.ckpt")
    with pytest.warns(UserWarning, match="The first 2 batches of epoch 0 differ"):
        trainer(max_epochs=1).fit(Net(), DataLoader(Reshuffled(), 10), ckpt_path="stopped.ckpt")


def test_a_checkpoint_from_a_map_style_dataset_resumes_on_a_stream_and_back():
    trained(trainer(max_epochs=1), Net(), loader(10)).trainer.save_checkpoint("first.ckpt")
    second = trained(trainer(max_epochs=2), Net(), DataLoader(Samples(), 10), ckpt_path="first.ckpt")
    second.trainer.save_checkpoint("second.ckpt")
    third = trained(trainer(max_epochs=3), Net(), loader(10), ckpt_path="second.ckpt")
    assert_same(third, trained(stock(max_epochs=3), Net(), loader(20)))
