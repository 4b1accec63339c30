"""The small runs that are compared. Each returns its final weights."""

from dataclasses import dataclass, field

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.utilities import move_data_to_device
from torch import nn
from torch.utils.data import DistributedSampler

from lightning_hetgc import Fault, FaultInjector
from tests.gpu import places
from tests.support import Evaluated, Journal, Lines, Net, loader, process_rank, stock

RANKS, BATCH_SIZE = 3, 8


class Wide(Net):
    """Its gradient is large enough to be copied in buckets on a side stream."""

    def build(self):
        return nn.Sequential(nn.Linear(6, 2048), nn.Tanh(), nn.Linear(2048, 2304), nn.Tanh(), nn.Linear(2304, 3))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01, momentum=0.9)


class MixedDtypes(Net):
    def build(self):
        return nn.Sequential(nn.Linear(6, 12), nn.Tanh(), nn.Linear(12, 3).double())

    def forward(self, inputs):
        return self.layers[2](self.layers[:2](inputs).double())


class Frozen(Net):
    def build(self):
        return nn.Sequential(nn.Linear(6, 4096).requires_grad_(False), nn.Tanh(), nn.Linear(4096, 3))

    def on_train_epoch_end(self):
        self.layers[0].weight.data.mul_(0.9)

    def configure_optimizers(self):
        return torch.optim.SGD(self.layers[2].parameters(), lr=0.005, momentum=0.9)


class Fused(Net):
    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.03, eps=1e-3, fused=True)


class Compiled(Net):
    def setup(self, stage):
        self.layers.compile(backend="inductor" if self.trainer.strategy.root_device.type == "cuda" else "eager")


class Dropping(Net):
    def build(self):
        return nn.Sequential(nn.Linear(6, 12), nn.Tanh(), nn.Dropout(0.3), nn.Linear(12, 3))


class Contrastive(Net):
    def loss(self, batch):
        scores = self(batch[0])
        return super().loss(batch) + 0.1 * (scores @ scores.T).logsumexp(1).mean()


class Breaking(Net):
    def training_step(self, batch, batch_idx):
        if process_rank(self) == 1 and self.global_step >= 2 and not Journal().read():
            Journal().add()
            places.break_device(self.device)
        return self.loss(batch)


@dataclass
class Case:
    model: type = Net
    precision: str = "32-true"
    ranks: int = RANKS
    strategy: dict = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    epochs: int = 2
    resumes: bool = False


class _Saving(Callback):
    def on_train_end(self, trainer, pl_module):
        trainer.save_checkpoint("last.ckpt")

    def on_save_checkpoint(self, trainer, pl_module, checkpoint):
        if pl_module.device.type == places.SIMULATED:  # whose tensors torch cannot load
            checkpoint.update(move_data_to_device(checkpoint, "cpu"))


def fit(place, name, case):
    """Return the weights, how far they have moved, and the strategy's lines."""
    places.enter(place)
    torch.manual_seed(0)
    model, is_ours = case.model(), name not in (places.DDP, places.ONE_DEVICE)
    before = _weights(model)
    callbacks = [_Saving(), *[FaultInjector(faults=case.faults)] * bool(case.faults and is_ours)]
    strategy = {"throughputs": [1] * case.ranks, **case.strategy}
    trainer = places.trainer(
        place, name, case.ranks, case.precision, strategy, callbacks=callbacks, max_epochs=case.epochs
    )
    in_ddps_order = DistributedSampler(range(96), num_replicas=1, rank=0)
    data = (
        loader(BATCH_SIZE * RANKS, 96, sampler=in_ddps_order) if name == places.ONE_DEVICE else loader(BATCH_SIZE, 96)
    )
    with Lines.listening() as said:
        trainer.fit(model, data, ckpt_path="last.ckpt" if case.resumes else None)
    after = _weights(model)
    return after.numpy(), (after - before).abs().max().item(), "\n".join(said.lines)


def as_in_a_notebook(place):
    places.enter(place)
    model, trainer = Evaluated(), places.trainer(place, "hetgc_fast", RANKS)
    trainer.fit(model, loader(BATCH_SIZE))
    with pytest.warns(UserWarning, match="Rank 0 evaluates alone"):
        (ours,) = trainer.test(model, loader(BATCH_SIZE))
    assert ours == pytest.approx(stock().test(model, loader(BATCH_SIZE))[0], abs=1e-5)
    with pytest.raises(RuntimeError, match="has already used CUDA"):
        places.trainer(place, "hetgc_fast", RANKS).fit(model, loader(BATCH_SIZE))


def _weights(model):
    return torch.cat([each.detach().cpu().double().flatten() for each in model.parameters()])
