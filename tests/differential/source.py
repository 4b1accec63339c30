"""Writes a drawn script out as the Python that a user would have written."""

import re
from textwrap import dedent, indent

from tests.differential.grammar import RANKS
from tests.differential.idiom import ALONE

# A line `<name>` is a slot. It takes the lines that the script's idioms have for it.
TEMPLATE = """\
import collections
import copy
import os

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, TensorDataset, default_collate
from torchmetrics import MeanSquaredError

<constants>
torch.manual_seed(SEED)
INPUTS = torch.randn(BATCHES * GLOBAL_BATCH, 6)
LABELS = (INPUTS[:, :3] + 0.5 * torch.randn(len(INPUTS), 3)).argmax(1)
OPTIONS = {"max_epochs": 2, "num_sanity_val_steps": 0}
<top>


class Model(LightningModule):
    def __init__(self):
        super().__init__()
        self.body, self.head = nn.Sequential(nn.Linear(6, 8), nn.Tanh()), nn.Linear(8, 3)
        <init>

    def train_dataloader(self):
        data, sampler, collate = TensorDataset(INPUTS, LABELS), None, None
        <loader>
        return DataLoader(data, BATCH_SIZE, sampler=sampler, collate_fn=collate)

    def training_step(self, batch, batch_idx):
        x, y = batch
        <inputs>
        hidden = self.body(x)
        <features>
        logits = self.head(hidden)
        <loss>
        <terms>
        <rest of the step>
        <result>

    def configure_optimizers(self):
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        optimizers, schedulers = [torch.optim.SGD(weights, 0.2, momentum=0.5)], []
        <optimizers>
        <schedulers>
        return optimizers, schedulers

    <hooks>
    def observed(self):
        values = {"parameters": list(self.parameters()), "steps": self.global_step}
        values.update({name: value for name, value in self.trainer.callback_metrics.items() if "/" not in name})
        <values>
        <observed>
        return values
"""
# A script overrides only the hooks that its idioms have lines for.
HOOKS = {
    "backward": "self, loss, *args, **kwargs",
    "on_before_optimizer_step": "self, optimizer",
    "on_train_batch_start": "self, batch, batch_idx",
    "on_train_batch_end": "self, outputs, batch, batch_idx",
    "on_train_epoch_start": "self",
    "on_train_epoch_end": "self",
    "val_dataloader": "self",
    "validation_step": "self, batch, batch_idx",
    "on_validation_epoch_start": "self",
    "on_validation_epoch_end": "self",
}
_SLOT = re.compile(r"^( *)<([a-z ]+)>\n", re.MULTILINE)


def source(script, way):
    slots = {}
    for each in script.idioms:
        for slot, lines in {**each.code, **each.references.get(way, {})}.items():
            slots[slot] = slots.get(slot, "") + dedent(lines).strip() + "\n"
    effects, optimize = slots.pop("effects", ""), slots.pop("optimize", "")
    slots["rest of the step"] = effects + optimize if script.effects_first else optimize + effects
    slots.setdefault("result", "return loss\n")
    slots["hooks"] = "".join(
        f"def {name}({arguments}):\n{indent(slots.pop(name), '    ')}\n"
        for name, arguments in HOOKS.items()
        if name in slots
    )
    slots["values"] = "".join(
        f'values["{name}"] = {expression}\n' for each in script.idioms for name, expression in each.values.items()
    )
    slots["constants"] = (
        f"SEED, LATE, BATCHES, GLOBAL_BATCH = {script.seed, script.late, script.batches, script.rank_batch * RANKS}\n"
        f"BATCH_SIZE = {script.rank_batch * (RANKS if way == ALONE else 1)}\n"
    )
    text = _SLOT.sub(lambda match: indent(slots.pop(match[2], ""), match[1]), TEMPLATE)
    assert not slots, f"there is no slot or hook for {list(slots)}"
    return text
