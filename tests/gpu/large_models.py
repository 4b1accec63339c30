"""ResNet-50, GPT-2 and a LoRA on that, with random weights and data. On the simulated device they are toys."""

import itertools
import os
import statistics
import time

import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.models import resnet50

from lightning_hetgc.bench.large import Adapted
from lightning_hetgc.runtime.tensors import cuda_ipc
from tests.gpu import places
from tests.support import Journal, process_rank

MODELS = ("ResNet-50", "GPT-2", "LoRA")
RANKS = 2


class Block(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.first, self.second = nn.LayerNorm(width), nn.LayerNorm(width)
        self.attend, self.project = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.expand = nn.Sequential(nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width))

    def forward(self, hidden):
        heads = self.attend(self.first(hidden)).unflatten(-1, (3, -1, 64)).permute(2, 0, 3, 1, 4)
        hidden = hidden + self.project(
            F.scaled_dot_product_attention(*heads, is_causal=True).transpose(1, 2).flatten(2)
        )
        return hidden + self.expand(self.second(hidden))


class GPT(nn.Module):
    def __init__(self, words, length, width, depth):
        super().__init__()
        self.words, self.places = nn.Embedding(words, width), nn.Parameter(torch.zeros(length, width))
        self.blocks = nn.Sequential(*(Block(width) for _ in range(depth)), nn.LayerNorm(width))
        nn.init.normal_(self.words.weight, std=0.02)

    def forward(self, tokens):
        return F.linear(self.blocks(self.words(tokens) + self.places), self.words.weight).flatten(0, 1)


class Task(LightningModule):
    shared = ()  # the sizes of what rank 0 has allocated past torch. Workers get this list too, by mirroring.

    def __init__(self, name, is_toy):
        super().__init__()
        if name == "ResNet-50":
            self.size, side = (2, 8) if is_toy else (64, 224)
            self.network = nn.Sequential(nn.Conv2d(3, 10, side), nn.Flatten()) if is_toy else resnet50()
            self.data = torch.randn(RANKS * self.size, 3, side, side), torch.randint(10, [RANKS * self.size])
            return
        self.size, (words, length, *shape) = (2, (50, 8, 64, 1)) if is_toy else (8, (50257, 512, 768, 12))
        self.network, tokens = GPT(words, length, *shape), torch.randint(words, (RANKS * self.size, length + 1))
        self.data = tokens[:, :-1], tokens[:, 1:]
        for block in self.network.requires_grad_(False).blocks[:-1] if name == "LoRA" else ():
            block.attend = Adapted(block.attend)

    def train_dataloader(self):
        return DataLoader(torch.utils.data.ConcatDataset([TensorDataset(*self.data)] * 100), self.size)

    def training_step(self, batch, batch_idx):
        return F.cross_entropy(self.network(batch[0]), batch[1].flatten())

    def configure_optimizers(self):
        return torch.optim.AdamW([each for each in self.parameters() if each.requires_grad], lr=1e-4)

    def on_train_end(self):
        peak = torch.cuda.max_memory_allocated() if self.device.type == "cuda" else 0
        peak += sum(self.shared) * (process_rank(self) == 0)
        Journal().add(rank=process_rank(self), peak=peak)


def measure(place, name, model, most_bytes=None):
    """The median step time in the second half, each rank's peak of device memory, and how some weights moved."""
    if most_bytes is not None:  # the limit counts the gaps between blocks too, and the peaks do not
        os.environ["PYTORCH_CUDA_ALLOC_CONF"] = "expandable_segments:True"
    places.enter(place)
    torch.manual_seed(0)
    is_toy, steps = place == places.SIMULATED, Journal("steps")

    def note(trainer, module, *_):
        if trainer.is_global_zero:
            next(module.parameters()).flatten()[0].item()  # waits for the device
            steps.add(time=time.perf_counter())

    def limit(trainer, module):
        if most_bytes is not None:
            torch.cuda.set_per_process_memory_fraction(most_bytes / torch.cuda.mem_get_info()[1])

    callbacks = [LambdaCallback(on_fit_start=limit, on_train_batch_end=note)]
    options = {"max_steps": 6 if is_toy else 30, "callbacks": callbacks}
    task, allocate, Task.shared = Task(model, is_toy), cuda_ipc.allocate, []
    cuda_ipc.allocate = lambda size, device: Task.shared.append(size) or allocate(size, device)
    before = [each.detach().clone() for each in task.parameters()]
    places.trainer(place, name, RANKS, "32-true" if is_toy else "bf16-mixed", **options).fit(task)
    change = torch.cat(
        [(now.detach().cpu() - then).flatten()[:1000] for now, then in zip(task.parameters(), before, strict=True)]
    )
    noted, peaks = steps.read(), {each["rank"]: each["peak"] for each in Journal().read()}
    for journal in (steps, Journal()):
        journal.path.unlink()
    seconds = [after["time"] - before["time"] for before, after in itertools.pairwise(noted[len(noted) // 2 :])]
    return statistics.median(seconds), peaks, change.numpy()
