"""A script that uses `torch.distributed` between its Trainer's calls."""

import os
import signal
import sys

import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, TensorDataset

from lightning_hetgc.runtime.errors import UnsupportedError
from tests.support import Evaluated, Journal, dataset, hetgc, loader

trainer, model = hetgc(devices=4, strategy={"start_method": "popen"}, max_epochs=1), Evaluated()
if "split" in sys.argv:
    trainer.predict(model, DataLoader(TensorDataset(*dataset(100)[trainer.global_rank :: 4]), 5))
    sys.exit()

hetgc(devices=4, strategy={"start_method": "popen"}, limit_val_batches=0).validate(model, loader(5))
trainer.fit(model, loader(5))
dist.all_gather_object(ranks := [None] * dist.get_world_size(), dist.get_rank())
Journal().add(event="gathered", rank=dist.get_rank(), ranks=ranks)
if dist.get_rank() == 3 and not Journal().read(event="killed"):
    Journal().add(event="killed")
    os.kill(os.getpid(), signal.SIGKILL)
dist.barrier()
dist.all_reduce(total := torch.ones(()))
Journal().add(event="after a loss", rank=dist.get_rank(), total=total.item())

predictions = torch.cat(trainer.predict(model, loader(5)))
try:
    model.all_gather(predictions)
except UnsupportedError as error:
    Journal().add(event="refused", text=str(error))
dist.destroy_process_group()
