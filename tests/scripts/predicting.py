"""A script that only predicts, and then waits at a barrier."""

import lightning as L
import torch

import lightning_hetgc


class Doubling(L.LightningModule):
    def predict_step(self, batch):
        return 2 * batch


strategy = lightning_hetgc.HetGCStrategy(timeout=3600)
trainer = L.Trainer(accelerator="cpu", devices=3, strategy=strategy, logger=False)
predictions = trainer.predict(Doubling(), torch.utils.data.DataLoader(torch.arange(6), batch_size=2))
torch.distributed.barrier()
print("predicted", torch.cat(predictions).tolist())
