"""Idioms that decide the weights: loaders, losses, further terms, and ways to optimize."""

from tests.differential.idiom import attributes, idiom

_SHUFFLED = "sampler = DistributedSampler(data, self.trainer.world_size, self.global_rank)"
_IN_ORDER = "sampler = DistributedSampler(data, self.trainer.world_size, self.global_rank, shuffle=False)"
_NO_SAMPLER = 'OPTIONS["use_distributed_sampler"] = False'

LOADERS = [
    idiom("default sampler", alone={"loader": _SHUFFLED}),
    idiom("own sampler", loader=_SHUFFLED),
    idiom("own sampler, none added", top=_NO_SAMPLER, loader=_IN_ORDER),
    # DDP would give every rank the same batch.
    idiom("no distributed sampler", top=_NO_SAMPLER, ddp={"loader": _IN_ORDER}),
    idiom(
        "unreadable batch",
        top="""
            INPUTS[2 * GLOBAL_BATCH : 3 * GLOBAL_BATCH] = torch.nan
            def readable(samples):
                samples = [sample for sample in samples if not sample[0].isnan().any()]
                return default_collate(samples) if samples else None
        """,
        loader=f"{_IN_ORDER}\ncollate = readable",
    ),
]

_MASKED = "known = x[:, 5] > 0\nloss = F.cross_entropy(logits, y.masked_fill(~known, -100))"
_CONTRAST = "F.cross_entropy(3 * F.normalize(hidden) @ F.normalize(self.body(x.flip(1))).T, torch.arange(len(x)))"

PLAIN_LOSS = idiom("plain mean", loss="loss = F.cross_entropy(logits, y)")
LOSSES = [
    idiom("masked mean", "coupled", loss=_MASKED),
    idiom("class weights", "coupled", loss="loss = F.cross_entropy(logits, y, torch.tensor([0.3, 1.0, 2.5]))"),
    idiom("summed loss", "coupled", loss='loss = F.cross_entropy(logits, y, reduction="sum") / 64'),
    idiom("contrastive loss", "coupled", loss=f"loss = F.cross_entropy(logits, y) + 0.3 * {_CONTRAST}"),
    idiom(
        "mixup",
        "coupled",
        inputs="assert len(x) % 2 == 0\nx = 0.8 * x + 0.2 * x.flip(0)",
        loss="loss = 0.8 * F.cross_entropy(logits, y) + 0.2 * F.cross_entropy(logits, y.flip(0))",
    ),
    idiom(
        "loss_weight",
        "weighted automatic",
        loss=_MASKED,
        result='return {"loss": loss, "loss_weight": known.sum()}',
        # DDP does not know the key, so its ranks weigh their gradients themselves.
        ddp={
            "result": """
                share = known.sum() / self.trainer.strategy.reduce(known.sum().float(), reduce_op="mean")
                return loss.detach() + share * (loss - loss.detach())
            """
        },
    ),
]

_TEACHER = {
    "init": "self.teacher = copy.deepcopy(self.body[0]).requires_grad_(False)",
    "terms": "loss = loss + F.mse_loss(self.body[0](x), self.teacher(x))",
}
_FOLLOW = """
    with torch.no_grad():
        for old, new in zip(self.teacher.parameters(), self.body[0].parameters()):
            old.lerp_(new, 0.2)
"""

TERMS = [
    idiom(
        "term from a step on", "term", terms="if self.global_step >= LATE:\n    loss = loss + hidden.square().mean()"
    ),
    idiom(
        "term from an epoch on",
        terms="if self.current_epoch:\n    loss = loss + 0.05 * self.head.weight.square().sum()",
    ),
    idiom(
        "coupling from a step on",
        "coupled",
        terms=f"if self.global_step >= LATE:\n    loss = loss + 0.3 * {_CONTRAST}",
    ),
    idiom(
        "coupling whose weight starts at zero",
        "coupled refusable",
        terms=f"loss = loss + 0.3 * (self.global_step >= LATE) * {_CONTRAST}",
    ),
    idiom(
        "warm-up by a counter",
        init="self.warmed = 0",
        terms="self.warmed += 1\nloss = loss * min(1.0, self.warmed / 6)",
        values=attributes("warmed"),
    ),
    idiom(
        "BatchNorm",
        "coupled",
        init="self.body.insert(1, nn.BatchNorm1d(8))",
        values={"running mean": "self.body[1].running_mean", "tracked": "self.body[1].num_batches_tracked"},
        # The running statistics cover all samples.
        ddp={
            "on_train_batch_end": """
                mean = self.body[1].running_mean
                mean.copy_(self.trainer.strategy.reduce(mean.clone(), reduce_op="mean"))
            """
        },
    ),
    idiom(
        "hidden state for each sample",
        "coupled refusable",
        init="self.carried = None",
        features="""
            if self.carried is not None:
                hidden = hidden + 0.5 * self.carried
            self.carried = hidden.detach()
        """,
    ),
    idiom(
        "baseline in an attribute",
        "coupled refusable",
        init="self.baseline = 1.0",
        terms="""
            loss = loss / self.baseline
            self.baseline = 0.5 * self.baseline + x.square().mean().item()
        """,
        values=attributes("baseline"),
    ),
    idiom(
        "lazy table",
        init="self.table = None",
        features="""
            if self.table is None:
                self.table = torch.linspace(0.5, 1.5, 8)
            hidden = hidden * self.table
        """,
        values=attributes("table"),
    ),
    idiom(
        "cache by batch size",
        init="self.halves = {}",
        features="""
            if len(x) not in self.halves:
                self.halves[len(x)] = torch.full((len(x), 1), 0.5)
            hidden = hidden + self.halves[len(x)]
        """,
    ),
    idiom(
        "running centre",
        "coupled broadcast",
        init='self.register_buffer("centre", torch.zeros(8))',
        terms="loss = loss + (hidden - self.centre).square().mean()",
        effects="self.centre.lerp_(hidden.detach().mean(0), 0.5)",
        values=attributes("centre"),
    ),
    idiom(
        "queue of negatives",
        "coupled broadcast",
        init="""
            self.register_buffer("queue", torch.zeros(2 * GLOBAL_BATCH, 8))
            self.register_buffer("pointer", torch.zeros((), dtype=torch.long))
        """,
        terms="loss = loss + 0.2 * (hidden @ self.queue.clone().T).logsumexp(1).mean()",
        effects="""
            start = int(self.pointer)
            self.queue[start : start + len(x)] = hidden.detach()
            self.pointer.fill_((start + len(x)) % len(self.queue))
        """,
        values=attributes("queue", "pointer"),
    ),
    idiom("teacher that follows in the step", "term teacher", **_TEACHER, effects=_FOLLOW),
    idiom("teacher that follows in a hook", "term teacher", **_TEACHER, on_train_batch_end=_FOLLOW),
]

_MANUAL = "self.automatic_optimization = False"

AUTOMATIC = idiom("automatic optimization")
OPTIMIZATIONS = [
    idiom("accumulation", "accumulates unsynchronised", top='OPTIONS["accumulate_grad_batches"] = 2'),
    idiom("clipping", top='OPTIONS["gradient_clip_val"] = 0.3'),
    idiom(
        "manual step",
        "manual unsynchronised",
        init=_MANUAL,
        optimize="""
            optimizer = self.optimizers()
            optimizer.zero_grad()
            self.manual_backward(loss)
            self.clip_gradients(optimizer, 0.5, "norm")
            optimizer.step()
        """,
    ),
    idiom(
        "manual accumulation",
        "manual unsynchronised",
        init=_MANUAL,
        optimize="""
            self.manual_backward(loss / 2)
            if batch_idx % 2:
                self.optimizers().step()
                self.optimizers().zero_grad()
        """,
    ),
    idiom(
        "two optimizers",
        "manual unsynchronised",
        init=_MANUAL,
        optimizers="optimizers = [torch.optim.SGD(part.parameters(), 0.2) for part in (self.body, self.head)]",
        optimize="""
            self.zero_grad()
            self.manual_backward(loss)
            for optimizer in self.optimizers():
                optimizer.step()
        """,
    ),
    idiom(
        "two passes",
        "manual unsynchronised",
        init=_MANUAL,
        optimize="""
            optimizer = self.optimizers()
            optimizer.zero_grad()
            self.manual_backward(loss)
            optimizer.step()
            optimizer.zero_grad()
            self.manual_backward(0.5 * F.cross_entropy(self.head(self.body(x)), y))
            optimizer.step()
        """,
    ),
    idiom(
        "gradient by hand",
        "manual unsynchronised refusable",
        init=_MANUAL,
        optimize="""
            weights = [weight for weight in self.parameters() if weight.requires_grad]
            for weight, gradient in zip(weights, torch.autograd.grad(loss, weights)):
                weight.grad = gradient
            self.optimizers().step()
        """,
        # DDP would leave these gradients unreduced.
        ddp={
            "on_before_optimizer_step": """
                for weight in optimizer.param_groups[0]["params"]:
                    weight.grad = self.trainer.strategy.reduce(weight.grad.contiguous(), reduce_op="mean")
            """
        },
    ),
]
