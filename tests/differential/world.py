"""Idioms that ask for ranks, talk to the other ranks, split data or evaluate."""

from tests.differential.idiom import attributes, idiom

_STREAM = """
    class {name}(IterableDataset):
        def __init__(self, rank=None, ranks=None):
            self.rank, self.ranks = rank, ranks

        def __iter__(self):
            rank = int(os.environ.get("LOCAL_RANK", 0)) if self.rank is None else self.rank
            ranks = self.ranks or (dist.get_world_size() if dist.is_initialized() else 1)
            return zip(INPUTS[rank::ranks], LABELS[rank::ranks])
"""
_TRAIN, _VALIDATION = _STREAM.format(name="Stream"), _STREAM.format(name="Held")

LOADERS = [
    idiom(
        "bare sampler",
        loader="sampler = DistributedSampler(data)",
        alone={"loader": "sampler = DistributedSampler(data, 1, 0)"},
    ),
    idiom("stream that shards as it is read", top=_TRAIN, loader="data = Stream()"),
    idiom(
        "stream split by rank",
        "refusable",
        top=_TRAIN,
        loader="data = Stream(self.global_rank, self.trainer.world_size)",
    ),
    idiom("stream split by a variable", "refusable", top=_TRAIN, loader="data = Stream(None, self.trainer.world_size)"),
]

RANKS = [
    idiom(
        "main process",
        on_train_epoch_start="""
            if not dist.is_initialized() or dist.get_rank() == 0:
                with open("started.txt", "a") as file:
                    print(self.current_epoch, file=file)
        """,
    ),
    idiom(
        "loss by rank",
        "coupled",
        terms="loss = loss * (1 + 0.1 * (dist.get_rank() if dist.is_initialized() else 0))",
    ),
]

_GATHERED = "others = F.normalize({})\nloss = loss + 0.3 * (F.normalize(hidden) @ others.T).logsumexp(1).mean()"
COLLECTIVES = [
    idiom(
        "gather with gradients",
        "coupled",
        terms=_GATHERED.format("self.all_gather(hidden, sync_grads=True).reshape(-1, 8)"),
    ),
    idiom(
        "gather without gradients",
        "coupled",
        terms=_GATHERED.format("self.all_gather(hidden.detach()).reshape(-1, 8)"),
    ),
    idiom(
        "guarded gather",
        "coupled",
        top="import torch.distributed.nn",
        terms=_GATHERED.format("torch.cat(dist.nn.all_gather(hidden)) if dist.is_initialized() else hidden"),
    ),
    idiom(
        "reduced centre",
        init="self.middle = torch.zeros(8)",
        features="hidden = hidden - self.middle",
        effects="self.middle = 0.5 * self.middle + 0.1 * self.trainer.strategy.reduce(hidden.detach().mean(0))",
        values=attributes("middle"),
    ),
    idiom(
        "late count over the ranks",
        init="self.zeros = 0",
        effects="""
            if self.global_step >= LATE:
                self.zeros += int(self.trainer.strategy.reduce((y == 0).sum(), reduce_op="sum"))
        """,
        values=attributes("zeros"),
    ),
]

_HAS_BATCH = "if batch is not None:\n    "
HOOKS = [
    idiom(
        "hook times the ranks",
        init="self.hooked = 0",
        on_train_batch_start="self.hooked += len(batch[0]) * self.trainer.world_size",
        values=attributes("hooked"),
    ),
    idiom(
        "hook keeps its batch's sum",
        init="self.batch_sums = []",
        on_train_batch_end=_HAS_BATCH + "self.batch_sums.append(float(batch[0].sum()))",
        values=attributes("batch_sums"),
    ),
    idiom(
        "metric in a hook",
        init="self.spread = MeanSquaredError()",
        on_train_batch_end=_HAS_BATCH + "self.spread.update(batch[0][:, 0], batch[0][:, 1])",
        on_train_epoch_end='self.log("spread", self.spread.compute())',
    ),
    idiom(
        "reduction in a hook",
        init="self.ones = 0",
        on_train_batch_start='self.ones += int(self.trainer.strategy.reduce((batch[1] == 1).sum(), reduce_op="sum"))',
        values=attributes("ones"),
    ),
    idiom(
        "list gathered after the epoch",
        init="self.inputs = []",
        effects="self.inputs.append(x[:, 2])",
        on_train_epoch_end="self.gathered = self.all_gather(torch.cat(self.inputs)).square().sum()",
        values=attributes("gathered"),
    ),
    idiom(
        "rank's own sum synchronised",
        "refusable",
        init="self.running = 0.0",
        effects="self.running += float(x[:, 3].mean())",
        on_train_epoch_end='self.log("running", self.running, sync_dist=True)',
    ),
]

_HELD_OUT = "return DataLoader(TensorDataset(INPUTS.nan_to_num(), LABELS), BATCH_SIZE)"
# With `use_distributed_sampler=False`, DDP would give every rank the same batches.
_DEALT = """
    data = TensorDataset(INPUTS.nan_to_num(), LABELS)
    return DataLoader(data, BATCH_SIZE, sampler=DistributedSampler(data, shuffle=False))
"""
_COUNTED = 'self.log("validated", float(len(batch[0])), reduce_fx="sum", sync_dist=True)'
VALIDATION_DATA = [
    idiom("validation set", val_dataloader=_HELD_OUT, ddp={"val_dataloader": _DEALT}, validation_step=_COUNTED),
    idiom(
        "limited validation",
        top='OPTIONS["limit_val_batches"] = 2',
        val_dataloader=_HELD_OUT,
        ddp={"val_dataloader": _DEALT},
        validation_step=_COUNTED,
    ),
    idiom(
        "validation stream",
        top=_VALIDATION,
        val_dataloader="return DataLoader(Held(), BATCH_SIZE)",
        validation_step=_COUNTED,
    ),
    idiom(
        "validation split by rank",
        "refusable",
        top=_VALIDATION,
        val_dataloader="return DataLoader(Held(self.global_rank, self.trainer.world_size), BATCH_SIZE)",
        validation_step=_COUNTED,
    ),
]

VALIDATION = [
    idiom(
        "accuracy over the ranks",
        on_validation_epoch_start="self.hits = []",
        validation_step="self.hits.append(self.head(self.body(batch[0].nan_to_num())).softmax(1)[:, 0])",
        on_validation_epoch_end="""
            self.share = self.all_gather(torch.cat(self.hits).mean()).sum() / self.trainer.world_size
        """,
        values=attributes("share"),
    ),
    idiom(
        "rows in the step",
        validation_step="""
            with open("rows.txt", "a") as file:
                file.write("".join(f"{each:.4f}\\n" for each in batch[0].nan_to_num()[:, 0]))
        """,
    ),
    idiom(
        "seeded noise",
        init="self.noises = []",
        on_validation_epoch_start="torch.manual_seed(3)",
        validation_step='self.log("val/noise", torch.randn(()))',
        on_validation_epoch_end='self.noises.append(float(self.trainer.callback_metrics["val/noise"]))',
        values={"noise range": "np.ptp(self.noises or [0])"},
    ),
]
