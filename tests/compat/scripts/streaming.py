"""Trains from a streaming library, and notes which samples each step's gradient was made of.

    python streaming.py LIBRARY LOADER_PROCESSES STRATEGY [resume]

With only LIBRARY it writes the shards. Sample i adds to element i of the gradient, which thus counts the samples.
"""

import _offline  # noqa: F401, I001

import json
import sys
from pathlib import Path

import lightning.pytorch as pl
import torch
from torch.utils.data import DataLoader

import lightning_hetgc  # noqa: F401

SAMPLES, SHARDS, BATCH_SIZE = 203, 4, 8


def record(index):
    return {"id": index, "text": f"sample {index}"}


def prepare(library):
    shards = [range(shard, SAMPLES, SHARDS) for shard in range(SHARDS)]
    if library == "datasets":
        for number, shard in enumerate(shards):
            Path(f"{number}.jsonl").write_text("".join(json.dumps(record(index)) + "\n" for index in shard))
    elif library.startswith("webdataset"):
        import webdataset

        for number, shard in enumerate(shards):
            with webdataset.TarWriter(f"{number}.tar") as writer:
                for index in shard:
                    writer.write({"__key__": str(index), "cls": index})
    elif library == "litdata":
        from litdata.streaming import Cache

        cache = Cache("chunks", chunk_size=20)
        for index in range(SAMPLES):
            cache[index] = record(index)
        cache.done()
        cache.merge()


def first(sample):
    return {"id": sample[0]}


def loader(library, processes):
    if library == "datasets":
        from datasets import load_dataset

        stream = load_dataset("json", data_files="*.jsonl", streaming=True, split="train").shuffle(0, buffer_size=30)
        return DataLoader(stream, BATCH_SIZE, num_workers=processes)
    if library.startswith("webdataset"):
        import webdataset as wds

        stream = wds.WebDataset("{0..3}.tar", shardshuffle=4, detshuffle=True, seed=0, nodesplitter=wds.split_by_node)
        stream = stream.decode().to_tuple("cls")
        if library == "webdataset":
            return DataLoader(stream.map(first), BATCH_SIZE, num_workers=processes)
        return wds.WebLoader(stream.batched(BATCH_SIZE), batch_size=None, num_workers=processes).map(first)
    if library == "litdata":
        from litdata import StreamingDataLoader, StreamingDataset

        stream = StreamingDataset("chunks", shuffle=True, drop_last=False)
        return StreamingDataLoader(stream, batch_size=BATCH_SIZE, num_workers=processes)
    from torchdata.stateful_dataloader import StatefulDataLoader

    return StatefulDataLoader(list(map(record, range(SAMPLES))), BATCH_SIZE, shuffle=True, num_workers=processes)


class Counter(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight, self.steps = torch.nn.Parameter(torch.zeros(SAMPLES)), []

    def training_step(self, batch):
        return self.weight[torch.as_tensor(batch["id"])].mean()

    def on_before_optimizer_step(self, optimizer):
        counts = (self.weight.grad / self.weight.grad[self.weight.grad > 1e-4].min()).round().long()
        self.steps.append([self.current_epoch, torch.arange(SAMPLES).repeat_interleave(counts).tolist()])

    def on_train_batch_end(self, *_):
        if self.global_step == 17:
            self.trainer.save_checkpoint("middle.ckpt")

    def on_train_epoch_start(self):
        if hasattr(stream := getattr(self.trainer.train_dataloader, "dataset", None), "n_shards"):
            stream.set_epoch(self.current_epoch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=1.0)


def main(library, processes=None, strategy=None, resume=None):
    if processes is None:
        prepare(library)
        return
    pl.seed_everything(0)
    unseen = {
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": False,
        "logger": False,
    }
    trainer, model = pl.Trainer(accelerator="cpu", devices=2, strategy=strategy, max_epochs=3, **unseen), Counter()
    trainer.fit(model, loader(library, int(processes)), ckpt_path=resume and "middle.ckpt")
    if trainer.is_global_zero:
        Path("resumed.json" if resume else "steps.json").write_text(json.dumps(model.steps))


if __name__ == "__main__":
    main(*sys.argv[1:])
