"""Rank 0 checks the workers, and what cannot be checked or mended is said."""

import os

import pytest
from torch.utils.data import DataLoader, TensorDataset

from lightning_hetgc.runtime.errors import UnsupportedError, WorkerError
from lightning_hetgc.runtime.mirror.state.follower import Follower
from tests.support import (
    Net,
    assert_same,
    dataset,
    hetgc,
    loader,
    process_rank,
    stock,
    three_workers,
    trained,
    wait_until,
)


class Rescaled(Net):
    scale = 1.0

    def on_train_batch_start(self, batch, batch_idx):
        if self.global_step == 10:
            self.scale = 0.5

    def training_step(self, batch, batch_idx):
        return self.scale * self.loss(batch)


@pytest.mark.parametrize("way", ["incremental", "naive", "dedicated", "dedicated-incremental"])
def test_with_sending_switched_off_verification_stops_the_first_affected_step(way, monkeypatch):
    class Patient(Rescaled):
        """Under `incremental` rank 0 could otherwise do the whole step itself, which would be right."""

        def backward(self, loss):
            if process_rank(self) == 0 and self.global_step == 10:
                wait_until(
                    lambda: self.trainer.fit_loop.driver.cluster.coordinator.roster.workers[1].waiting_since is None
                )
            loss.backward()

    monkeypatch.setattr(Follower, "_apply", lambda *_, **__: None)
    trainer, model = three_workers(way, max_epochs=4), Patient()
    with pytest.raises(UnsupportedError, match=r"Rank \d does not compute what rank 0 does.* epoch 2, batch 2"):
        trainer.fit(model, loader(10))
    assert_same(model, trained(stock(max_steps=10, max_epochs=4), Net(), loader(30)))


def test_what_could_not_be_sent_is_named():
    class Hooking(Net):
        def on_train_epoch_end(self):
            self.layers[1].register_forward_hook(lambda layer, inputs, output: 3 * output)

    with pytest.raises(UnsupportedError, match=r"`module.layers.1._forward_hooks` was not sent"):
        three_workers("dedicated").fit(Hooking(), loader(10))


@pytest.mark.parametrize("way", ["naive", "dedicated"])
def test_a_factor_in_a_closure_that_changes_only_the_gradient_stops_the_run(way):
    factor = [1.0]

    class Reversing(Net):
        def forward(self, inputs):
            hidden = self.layers[:2](inputs)
            return self.layers[2](factor[0] * hidden + (1 - factor[0]) * hidden.detach())

        def on_train_batch_end(self, *_):
            if self.global_step == 6:
                factor[0] = -1.0

    trainer = three_workers(way, max_epochs=1)
    # The gap after a check is at most the steps before it. A worker that joins late is checked then, which shifts them.
    with pytest.raises(UnsupportedError, match=r"gradients of `layers.0.\w+` differ.*right up to step [345]\."):
        trainer.fit(Reversing(), loader(10, 210))
    assert trainer.global_step == 6  # the last one, which is checked although the schedule has none due


@pytest.mark.parametrize("way", ["naive", "dedicated-incremental"])
def test_randomness_that_cannot_be_seeded_is_one_warning_where_nothing_is_subtracted(way):
    class Unseedable(Net):
        def training_step(self, batch, batch_idx):
            return self.loss(batch) * (0.5 + int.from_bytes(os.urandom(4)) / 2**32)

    with pytest.warns(UserWarning, match="another loss each time") as caught:
        trainer = trained(three_workers(way), Unseedable(), loader(10)).trainer
    assert sum("another loss" in str(each.message) for each in caught) == 1
    assert trainer.global_step == 8


@pytest.mark.parametrize("way", ["naive", "dedicated"])
def test_data_that_the_script_split_by_rank_is_named_first(way):
    class Sharding(Net):
        def train_dataloader(self):
            return DataLoader(TensorDataset(*(t[self.global_rank :: 4] for t in dataset(400).tensors)), 10)

    with pytest.raises(UnsupportedError, match=r"^The ranks load different samples .* splits the data by rank"):
        three_workers(way).fit(Sharding())


def test_a_shape_that_assumes_the_batch_size_is_named_first():
    class Assuming(Net):
        batch_size = 10

        def training_step(self, batch, batch_idx):
            return self.loss((batch[0].view(self.batch_size, 6), batch[1]))

    with pytest.raises(RuntimeError, match=r"^The code seems to assume .*batch_size=10.* here of 5"):
        three_workers("coded").fit(Assuming(), loader(10))


def test_the_scripts_own_exception_in_a_partition_can_be_caught_as_such():
    class DivergedError(ArithmeticError):
        pass

    class Diverging(Net):
        def training_step(self, batch, batch_idx):
            raise DivergedError

    with pytest.raises(DivergedError, match="failed on ranks"):
        three_workers("dedicated").fit(Diverging(), loader(10))


class OnlyOnRankZero(Net):
    since = 0

    def training_step(self, batch, batch_idx):
        if self.global_step >= self.since:
            if process_rank(self):
                raise LookupError("only rank 0 has it")
            wait_until(lambda: self.trainer.fit_loop.driver.cluster.coordinator.roster.workers[1].failure)
        return self.loss(batch)


@pytest.mark.parametrize("max_epochs", [1, -1])
def test_a_run_in_which_only_rank_0_can_train_is_no_success(max_epochs):
    trainer = hetgc(devices=2, max_epochs=max_epochs, strategy={"throughputs": [1, 1]})
    with pytest.raises(WorkerError, match=r"(?s)training alone.*only rank 0 has it.*ckpt_path='.*'") as caught:
        trainer.fit(OnlyOnRankZero(), loader(8, 32))
    assert os.path.exists(str(caught.value).split("ckpt_path='")[1].partition("'")[0])


def test_one_worker_that_breaks_later_is_survived_and_said():
    model = OnlyOnRankZero()
    model.since = 4
    with pytest.warns(UserWarning, match=r"Rank 0 computed 10 of the 14 steps alone.*only rank 0 has it"):
        hetgc(devices=2, strategy={"scheme": "naive"}).fit(model, loader(8))
    assert_same(model, trained(stock(), Net(), loader(16)))
