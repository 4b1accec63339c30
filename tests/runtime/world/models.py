"""Modules whose `training_step` calls collectives, as self-supervised methods do."""

import copy

import torch
import torch.distributed as dist
import torch.distributed.nn
import torch.nn.functional as F
from torch import nn

from tests.support import Net


class Clip(Net):
    """Each rank scores its own rows against all ranks' columns."""

    def gather(self, value):
        return self.all_gather(value, sync_grads=True).flatten(0, 1)

    def loss(self, batch):
        left, right = F.normalize(self(batch[0])), F.normalize(self(batch[0].roll(1, 1)))
        labels = torch.arange(len(left)) + len(left) * self.global_rank
        scores = 3 * left @ self.gather(right).T, 3 * right @ self.gather(left).T
        return sum(F.cross_entropy(each, labels) for each in scores) / 2


class WithoutGradients(Clip):
    def gather(self, value):
        parts = list(self.all_gather(value))
        parts[self.global_rank] = value
        return torch.cat(parts)


class ThroughTorch(Clip):
    def gather(self, value):
        return torch.cat(dist.nn.all_gather(value)) if dist.is_initialized() else value


class _Layer(torch.autograd.Function):
    @staticmethod
    def forward(context, value):
        dist.all_gather(parts := [torch.empty_like(value) for _ in range(dist.get_world_size())], value)
        return tuple(parts)

    @staticmethod
    def backward(context, *gradients):
        dist.all_reduce(whole := torch.stack(gradients))
        return whole[dist.get_rank()]


class OwnLayer(Clip):
    def gather(self, value):
        return torch.cat(_Layer.apply(value))


class Moco(Net):
    """Its keys are shuffled over the ranks for their BatchNorm, and all ranks' go into the queue."""

    def __init__(self):
        super().__init__()
        self.keys = nn.Sequential(nn.BatchNorm1d(6, track_running_stats=False), copy.deepcopy(self.layers))
        self.keys.requires_grad_(False)
        self.register_buffer("queue", F.normalize(torch.linspace(-1, 1, 180).reshape(60, 3)))

    def loss(self, batch):
        with torch.no_grad():
            for old, new in zip(self.keys[1].parameters(), self.layers.parameters(), strict=True):
                old.data = 0.8 * old.data + 0.2 * new.data
            inputs = self.all_gather(batch[0]).flatten(0, 1)
            order = batch[0].repeat(3, 1).sum(1).argsort(stable=True)
            dist.broadcast(order, 0)
            keys = F.normalize(self.keys(inputs[order.view(3, -1)[self.global_rank]]))
            every = self.all_gather(keys).flatten(0, 1)[order.argsort()]
        queries, own = F.normalize(self(batch[0])), every.view(3, -1, 3)[self.global_rank]
        scores = torch.cat([(queries * own).sum(1, keepdim=True), queries @ self.queue.T], 1)
        self.queue = torch.cat([every, self.queue])[:60]
        return F.cross_entropy(3 * scores, torch.zeros(len(scores), dtype=torch.long))


class Dino(Net):
    """Its centre is a plain attribute, which only the collective keeps alike on the ranks."""

    centre = torch.zeros(3)

    def loss(self, batch):
        scores = self(batch[0])
        loss, mean = F.cross_entropy(scores - self.centre, batch[1]), scores.detach().mean(0)
        dist.all_reduce(mean)
        self.centre = 0.5 * self.centre + 0.5 * mean / dist.get_world_size()
        return loss


class Initialising(Net):
    """A buffer is set from rank 0's first batch, as a codebook is, and a handle is kept until the next step."""

    handle = None

    def __init__(self):
        super().__init__()
        self.register_buffer("code", torch.zeros(3))

    def loss(self, batch):
        scores = self(batch[0])
        if self.handle is None:
            self.code.copy_(scores[0].detach())
            dist.broadcast(self.code, 0)
        else:
            self.handle.wait()
            scores = scores - self.mean / 3
        self.mean = scores.detach().mean(0)
        self.handle = dist.all_reduce(self.mean, async_op=True)
        return F.cross_entropy(scores + self.code, batch[1])


class Sometimes(Net):
    """The first collective comes late, and their number changes from step to step."""

    def loss(self, batch):
        loss = super().loss(batch)
        for _ in range(self.global_step % 3 * (self.global_step > 1)):
            loss = loss / self.trainer.strategy.reduce(loss.detach().clone(), reduce_op="max")
        return loss


class Objects(Net):
    def loss(self, batch):
        dist.all_gather_object(labels := [None] * dist.get_world_size(), {"labels": batch[1].tolist()})
        dist.barrier()
        scale = self.trainer.strategy.broadcast(float(batch[0].std()), src=1)
        counts = torch.tensor([label for each in labels for label in each["labels"]]).bincount(minlength=3)
        return scale * F.cross_entropy(self(batch[0]), batch[1], 1 / (1 + counts))


class Manual(Clip):
    """Two passes with collectives in both directions, a step between them, and one on the gradients."""

    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        for _ in range(2):
            self.optimizers().zero_grad()
            self.manual_backward(loss := self.loss(batch))
            dist.all_reduce(self.layers[0].bias.grad)
            self.optimizers().step()
        self.worst = float(self.all_gather(loss.detach()).max())
