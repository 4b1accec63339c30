import os
from pathlib import Path

import pytest
import torch
from jupyter_client import KernelManager

from tests.support import ROOT, Net, assert_same, loader, stock, trained

CELLS = """
import lightning as L, torch
import lightning_hetgc
from tests.support import QUIET, Net, loader
---
class Halved(Net):
    def training_step(self, batch, batch_idx):
        print("a line from rank", self.global_rank)
        return self.loss(batch) / 2
---
trainer, model = L.Trainer(**{**QUIET, "max_epochs": 1}, devices=3, strategy="hetgc_notebook"), Halved()
trainer.fit(model, loader(8))
---
trainer.fit_loop.max_epochs = 2
trainer.fit(model, loader(8))
torch.save(model.state_dict(), "weights.pt")
---
L.Trainer(**QUIET, devices=3, strategy="hetgc")
"""


class Halved(Net):
    def training_step(self, batch, batch_idx):
        return self.loss(batch) / 2


@pytest.mark.slow
def test_a_real_kernel_trains_twice_and_keeps_the_model():
    manager = KernelManager(transport="ipc", ip=str(Path("kernel").absolute()))
    manager.start_kernel(env={**os.environ, "PYTHONPATH": str(ROOT), "IPYTHONDIR": str(Path().absolute())})
    client = manager.client()
    try:
        client.start_channels()
        client.wait_for_ready(120)
        *replies, refusal = (client.execute(cell, reply=True, timeout=120)["content"] for cell in CELLS.split("---"))
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    assert [reply["status"] for reply in replies] == ["ok"] * 4, replies
    assert "hetgc_notebook" in refusal["evalue"]
    trainer = stock(max_epochs=1)
    oracle = trained(trainer, Halved(), loader(24))
    trainer.fit_loop.max_epochs = 2
    assert_same(torch.load("weights.pt"), trained(trainer, oracle, loader(24)))
