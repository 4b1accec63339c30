"""Collectives in `training_step` give DDP's weights."""

import functools
import os
import signal
from collections import Counter

import pytest
import torch
import torch.distributed as dist
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_hetgc import Fault
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.roles.compute import WorkerCallback
from tests.runtime.world import models
from tests.support import (
    EVERY_WAY,
    Journal,
    Net,
    Pids,
    assert_same,
    findings_of,
    like_ddp,
    loader,
    process_rank,
    trained,
    under_ddp,
    wait_until,
)

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed.nn.functional")
KINDS = [
    "Initialising",
    "Clip",
    "WithoutGradients",
    "ThroughTorch",
    "OwnLayer",
    "Moco",
    "Dino",
    "Sometimes",
    "Objects",
    "Manual",
]


def data():
    return loader(10, 103)  # DDP pads the last batch


def observed(model):
    extras = {name: torch.as_tensor(getattr(model, name)) for name in ("centre", "worst") if hasattr(model, name)}
    return {**model.state_dict(), **extras}


@functools.cache
def ddps(kind, accumulate=1):
    return under_ddp(getattr(models, kind), data, observe=observed, accumulate_grad_batches=accumulate)


@pytest.mark.parametrize("name", ["hetgc", "hetgc_fast"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_weights_are_ddps_also_after_a_kill(kind, name):
    trainer = like_ddp(name, faults=[Fault("kill", [2], start=5, stop=6)])
    assert_same(observed(trained(trainer, getattr(models, kind)(), data())), ddps(kind))
    assert findings_of(trainer)["has_collectives"]


@pytest.mark.parametrize("way", sorted(set(EVERY_WAY) - {"coded", "incremental"}))
def test_under_every_scheme(way):
    strategy = {**EVERY_WAY[way], "logical_workers": 3}
    trainer = like_ddp(strategy=strategy, devices=3 + strategy.get("dedicated_master", False))
    assert_same(trained(trainer, models.Clip(), data()), ddps("Clip"))


@pytest.mark.parametrize(("devices", "strategy"), [(1, {"logical_workers": 3}), (2, {"partitions": 3})])
def test_the_ranks_are_the_logical_ones_or_the_given_partitions(devices, strategy):
    model = trained(
        like_ddp(devices=devices, strategy=strategy), models.Clip(), loader(15 if devices == 2 else 10, 103)
    )
    assert_same(model, ddps("Clip"))


@pytest.mark.parametrize("kind", ["Clip", "Dino"])
def test_within_an_accumulation(kind):
    model = trained(like_ddp("hetgc_fast", accumulate_grad_batches=2), getattr(models, kind)(), data())
    assert_same(observed(model), ddps(kind, 2))


class BetweenRounds(Callback, WorkerCallback):
    """Rank 2 signals itself as it gets the order for one round of the third step."""

    def __init__(self, round_, signum):
        self.round, self.signum = round_, signum

    def _before_order(self, rank, order, pause):
        is_due = order.context.global_step == 2 and order.pieces and len(order.pieces[0].results) == self.round
        if is_due and rank == 2 and not Journal("struck").read():
            Journal("struck").add()
            os.kill(os.getpid(), self.signum)
        elif is_due:
            wait_until(Journal("struck").read)  # or the others could finish before rank 2 has taken its order


@pytest.mark.parametrize("name", ["hetgc", "hetgc_fast"])
@pytest.mark.parametrize("signum", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
@pytest.mark.parametrize("round_", range(5))
def test_a_worker_may_be_lost_between_any_two_rounds(round_, signum, name):
    callbacks = [BetweenRounds(round_, signum)]
    trainer = like_ddp(name, callbacks=callbacks, strategy={"throughputs": [1, 1, 1], "max_restarts": 0})
    assert_same(trained(trainer, models.Clip(), data()), ddps("Clip"))


def test_a_worker_with_one_batch_waits_in_its_call_instead_of_replaying_it():
    class Counting(models.Clip):
        def loss(self, batch):
            Journal().add(process=process_rank(self), step=self.global_step)
            return super().loss(batch)

    trained(like_ddp(strategy={"scheme": "naive", "throughputs": [1, 1, 1]}), Counting(), data())
    calls = Counter((each["process"], each["step"]) for each in Journal().read() if each["process"])
    assert {calls[rank, step] for rank in (1, 2) for step in range(1, 7)} == {1}  # the last has a common partition


def test_a_script_without_collectives_has_one_round_a_step():
    class Listening(Callback, WorkerCallback):
        def _before_order(self, rank, order, pause):
            Journal().add(rank=rank, has_rounds=order.context.exchange is not None, pieces=len(order.pieces))

    trained(like_ddp(callbacks=[Listening()], strategy={"scheme": "naive", "throughputs": [1, 1, 1]}), Net(), data())
    assert [each["has_rounds"] for each in Journal().read(rank=1) if each["pieces"]] == [False] * 8


def test_a_resumed_run_pads_as_ddp_does():
    saver = ModelCheckpoint(".", "{step}", every_n_train_steps=3, save_top_k=-1)
    trained(like_ddp(callbacks=[saver], enable_checkpointing=True, max_steps=3), models.Clip(), data())
    assert_same(trained(like_ddp("hetgc_fast"), models.Clip(), data(), ckpt_path="step=3.ckpt"), ddps("Clip"))


def stepping(step):
    def training_step(self, batch, batch_idx):
        loss = self.loss(batch)
        return step(self, loss) or loss

    return type("Stepping", (Net,), {"training_step": training_step})()


def gathered_objects(value):
    dist.all_gather_object([None] * 3, value)


MISTAKES = {
    "Rank 0 calls `all_reduce`.* and rank 1 does not": lambda self, loss: (
        None if self.global_rank else dist.all_reduce(loss.detach())
    ),
    "Rank 2 calls `all_reduce`.* and rank 0 does not": lambda self, loss: (
        dist.all_reduce(loss.detach()) if self.global_rank == 2 else None
    ),
    r"rank 0 calls `all_reduce` \(SUM\) of float32\[1\], and rank 1 .*\[2\]": lambda self, loss: dist.all_reduce(
        torch.ones(1 + self.global_rank)
    ),
    "more than 32 collectives": lambda self, loss: any(dist.all_reduce(torch.ones(1)) for _ in range(33)),
    "unpickles nothing from a worker": lambda self, loss: gathered_objects(range(self.global_rank)),
    "has no `send`": lambda self, loss: dist.send(loss.detach(), (self.global_rank + 1) % 3),
    "has no `new_group`": lambda self, loss: dist.new_group([0, 1]),
    "backward pass has a collective": lambda self, loss: {
        "loss": self.all_gather(loss, sync_grads=True).max(),
        "loss_weight": 1 + self.global_rank,
    },
}


@pytest.mark.parametrize("message", MISTAKES)
def test_what_cannot_be_done_is_refused_by_name(message):
    trainer = like_ddp(callbacks=[pids := Pids()])
    with pytest.raises(UnsupportedError, match=message):
        trainer.fit(stepping(MISTAKES[message]), data())
    assert trainer.global_step == 0
    assert pids.all_gone(but=0)


class Everything(Net):
    def training_step(self, batch, batch_idx):
        own, rank = batch[0][:3, :2].contiguous(), dist.get_rank()
        dist.all_gather_into_tensor(gathered := torch.empty(9, 2), own)
        dist.reduce(largest := own.clone(), 0, dist.ReduceOp.MAX)
        dist.gather(own, parts := None if rank else [torch.empty(3, 2) for _ in range(3)])
        dist.scatter(mine := torch.empty(2), list(own) if rank == 2 else None, 2)
        dist.all_to_all_single(swapped := torch.empty(3, 2), own)
        dist.all_reduce(product := own.clone(), dist.ReduceOp.PRODUCT, dist.new_group(), async_op=True).wait()
        dist.broadcast_object_list(words := [f"of {rank}", rank], 1)
        self.found = None if rank else [gathered, largest, *parts, mine, swapped, product, torch.tensor(words[1])]
        return self.loss(batch) * (1 + swapped.mean() + mine.mean())


def test_the_other_operations():
    def observe(model):
        return {"found": model.found, **model.state_dict()}

    assert_same(
        observe(trained(like_ddp("hetgc_fast"), Everything(), data())), under_ddp(Everything, data, observe=observe)
    )


class Compiled(models.OwnLayer):
    def training_step(self, batch, batch_idx):
        return torch.compile(self.scaled, backend="eager")(batch)

    def scaled(self, batch):
        dist.all_reduce(mean := batch[0].mean())
        return self.loss(batch) * (1 + dist.get_rank() + mean)


@pytest.mark.slow
def test_a_compiled_step_takes_no_rank_for_a_constant():
    class Eager(Compiled):
        def training_step(self, batch, batch_idx):
            return self.scaled(batch)

    assert_same(trained(like_ddp(), Compiled(), loader(10, 120)), under_ddp(Eager, lambda: loader(10, 120)))
