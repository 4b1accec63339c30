import itertools
import random
from collections import UserDict

import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelPruning
from lightning.pytorch.tuner import Tuner
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import nn
from torch.utils.data import SequentialSampler, SubsetRandomSampler

from lightning_hetgc.runtime.mirror import refusals
from tests.support import Net, assert_same, hetgc, loader, process_rank, stock, trained


def net(setup=None, step=None, **hooks):
    """A Net that runs `setup` when it is built and `step` in `training_step`, whose result is added to the loss."""

    def training_step(self, batch, batch_idx):
        extra = None if step is None else step(self, batch)
        return self.loss(batch) + (extra if isinstance(extra, torch.Tensor | float) else 0)

    model = type("Variant", (Net,), {"training_step": training_step, **hooks})()
    if setup is not None:
        setup(model)
    return model


def adding(**members):
    return lambda model: [setattr(model, name, value) for name, value in members.items()]


def scale_through_data(model, batch):
    model.layers[0].weight.data.mul_(0.99)


def double_batch(model, batch, batch_idx):
    batch[0].mul_(2)


MODELS = {
    "cannot take `dataloader_iter`": lambda: net(training_step=lambda self, dataloader_iter: None),
    "`norm` is a SyncBatchNorm": lambda: net(adding(norm=nn.SyncBatchNorm(3))),
    "`table` has sparse gradients": lambda: net(adding(table=nn.Embedding(3, 3, sparse=True))),
    "got a sparse one": lambda: net(
        adding(table=nn.Parameter(torch.ones(3, 3))),
        lambda self, batch: nn.functional.embedding(batch[1], self.table, sparse=True).mean(),
    ),
    "`lazy.weight` belongs to a lazy module": lambda: net(adding(lazy=nn.LazyLinear(3))),
    "post-accumulate-grad hook": lambda: net(lambda m: m.layers[0].bias.register_post_accumulate_grad_hook(id)),
    "broadcasts only from rank 0": lambda: net(on_fit_start=lambda self: self.trainer.strategy.broadcast(1, src=1)),
    "changes the parameter `layers.0.weight`": lambda: net(step=scale_through_data),
    "freezes or unfreezes it": lambda: net(step=lambda self, batch: self.layers[0].requires_grad_(False)),
    "not a parameter of the module": lambda: net(
        configure_optimizers=lambda self: torch.optim.SGD([torch.zeros(3, requires_grad=True)], lr=0.1)
    ),
    "`collate_fn` was replaced": lambda: net(
        on_train_start=lambda self: setattr(self.trainer.train_dataloader, "collate_fn", list)
    ),
    "`on_train_batch_start` changes the batch": lambda: net(on_train_batch_start=double_batch),
    "`more.weight` is missing at the first step": lambda: net(
        on_train_batch_end=lambda self, *_: setattr(self, "more", nn.Linear(1, 1))
    ),
}


@pytest.mark.parametrize("message", MODELS)
def test_a_module_that_cannot_be_exact_is_refused_with_the_cause(message):
    trainer = hetgc(devices=2)
    with pytest.raises(MisconfigurationException, match=message):
        trainer.fit(MODELS[message](), loader(8))
    assert trainer.global_step == ("more.weight" in message)


class Shard(SequentialSampler):
    num_replicas, rank = 2, 0


def test_a_sampler_that_yields_one_shard_is_refused():
    with pytest.raises(MisconfigurationException, match="Shard yields one of 2 shards"):
        hetgc(devices=2).fit(Net(), loader(8, sampler=Shard(range(50))))


def test_pruning_is_refused():
    with pytest.raises(MisconfigurationException, match="Prune before"):
        hetgc(callbacks=[ModelPruning("l1_unstructured")]).fit(Net(), loader(8))


@pytest.mark.parametrize("search", ["lr_find", "scale_batch_size"])
def test_the_tuner_is_refused(search):
    model = net(adding(lr=0.1, batch_size=8), train_dataloader=lambda self: loader(self.batch_size))
    with pytest.raises(MisconfigurationException, match="Tune with a single-device Trainer"):
        getattr(Tuner(hetgc()), search)(model)


def test_a_default_process_group_is_refused(monkeypatch):
    monkeypatch.setattr(refusals, "is_foreign", lambda: True)
    monkeypatch.setattr(dist, "get_world_size", lambda: 4)
    with pytest.raises(MisconfigurationException, match=r"Remove the call to `torch.distributed.init_process_group`"):
        hetgc().fit(Net(), loader(8))


def counting_in_a_closure():
    calls = itertools.count()
    return net(step=lambda self, batch: self.loss(batch) * 0.1 * next(calls))


DISAGREEING = {
    "private generator": lambda: net(
        step=lambda self, batch: self.loss((batch[0] * random.SystemRandom().gauss(), batch[1]))
    ),
    "counter": counting_in_a_closure,
    "rank": lambda: net(step=lambda self, batch: self.loss(batch) * 0.02 * process_rank(self)),
}


@pytest.mark.parametrize("scheme", ["heter_aware", "group"])
@pytest.mark.parametrize("cause", DISAGREEING)
def test_copies_that_disagree_are_named(cause, scheme):
    trainer = hetgc(strategy={"scheme": scheme, "throughputs": [1, 2, 3, 4], "partitions": 10}, max_epochs=50)
    message = r"copies of partition \d disagree .* on rank \d and .* on rank \d.* private random generator"
    if cause == "counter":  # if no copy has come in time, rank 0 finds that it disagrees with itself
        message += "|another result each time.*a counter in a closure"
    with pytest.raises(MisconfigurationException, match=message):
        trainer.fit(DISAGREEING[cause](), loader(8))


def test_a_counter_that_cannot_be_undone_is_refused_where_no_copies_could_show_it():
    trainer = hetgc(strategy={"scheme": "naive"}, max_steps=2)
    with pytest.raises(MisconfigurationException, match=r"another result each time.*a counter in a closure"):
        trainer.fit(DISAGREEING["counter"](), loader(8))
    assert trainer.global_step == 0


def test_rounding_differences_between_ranks_are_not_disagreement():
    model = net(step=lambda self, batch: self.loss(batch) * 3e-7 * process_rank(self))
    assert_same(trained(hetgc(strategy={"stragglers": 2}), model, loader(8)), trained(stock(), Net(), loader(32)))


def test_a_sampler_that_shards_by_rank_is_refused():
    model = net(train_dataloader=lambda self: loader(8, sampler=SubsetRandomSampler(range(self.global_rank, 100, 2))))
    with pytest.raises(RuntimeError, match="not shard"):
        hetgc(devices=2, use_distributed_sampler=False).fit(model)


def test_a_change_to_a_batch_of_any_kind_is_noticed():
    model = net(on_train_batch_start=lambda self, batch, batch_idx: batch.update(inputs=batch["inputs"] * 2))
    with pytest.raises(MisconfigurationException, match="changes the batch"):
        hetgc(devices=1).fit(model, loader(8, collate_fn=lambda samples: UserDict(inputs=torch.ones(len(samples)))))
