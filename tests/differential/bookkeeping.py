"""Idioms around the loss: logs, attributes, buffers, lists and hooks."""

from tests.differential.idiom import attributes, idiom

_BOTH = "on_step=True, on_epoch=True"
_ERROR = "logits.detach()[:, 0], x[:, 0]"
_SCORE = "logits.detach()[:, 0].std()"

LOGS = [
    idiom("logged loss", effects=f'self.log("own_loss", loss, {_BOTH})', combined={"own_loss": "mean"}),
    idiom(
        "synchronised log", effects=f'self.log("confidence", logits.softmax(1).amax(1).mean(), sync_dist=True, {_BOTH})'
    ),
    idiom("summed log", effects=f'self.log("total", loss, reduce_fx="sum", {_BOTH})'),
    idiom(
        "synchronised count",
        effects=f'self.log("zeros", (y == 0).sum().float(), reduce_fx="sum", sync_dist=True, {_BOTH})',
    ),
    idiom("logged maximum", effects=f'self.log("peak", logits.max(), reduce_fx="max", {_BOTH})'),
    idiom("synchronised maximum", effects=f'self.log("top", hidden.max(), reduce_fx="max", sync_dist=True, {_BOTH})'),
    idiom("logged score", effects=f'self.log("own_spread", {_SCORE}, {_BOTH})', combined={"own_spread": "mean"}),
    idiom("synchronised score", effects=f'self.log("spread", {_SCORE}, sync_dist=True, {_BOTH})'),
    idiom(
        "metric computed by a hook",
        init="self.by_hook, self.epoch_errors = MeanSquaredError(), []",
        effects=f"self.by_hook.update({_ERROR})",
        on_train_epoch_end="self.epoch_errors.append(self.by_hook.compute())\nself.by_hook.reset()",
        values=attributes("epoch_errors"),
    ),
    idiom(
        "logged metric",
        init="self.logged = MeanSquaredError()",
        effects=f'self.logged({_ERROR})\nself.log("error", self.logged, {_BOTH})',
        combined={"error_step": "mean"},
    ),
    idiom(
        "logged forward of a metric",
        init="self.called = MeanSquaredError(squared=False)",
        effects=f'self.log("root_error", self.called({_ERROR}), {_BOTH})',
        combined={"root_error": "mean"},
    ),
    idiom(
        "metric computed in the step",
        init="self.so_far = MeanSquaredError()",
        effects=f'self.so_far.update({_ERROR})\nself.log("so_far", self.so_far.compute(), {_BOTH})',
    ),
    idiom(
        "metric reset in the step",
        init="self.window = MeanSquaredError()",
        effects=f"""
            self.window.update({_ERROR})
            if batch_idx % 2:
                self.log("window", self.window.compute(), {_BOTH})
                self.window.reset()
        """,
    ),
    idiom(
        "logged gradient norm",
        "reads_gradients",
        effects=f"""
            squares = [float(weight.grad.square().sum()) for weight in self.parameters() if weight.grad is not None]
            self.log("norm", sum(squares) ** 0.5, {_BOTH})
        """,
    ),
    idiom(
        "log in backward",
        backward=f'loss.backward(*args, **kwargs)\nself.log("backward", loss.detach(), {_BOTH})',
        combined={"backward": "mean"},
    ),
    idiom(
        "logger in the step",
        top='OPTIONS["logger"] = CSVLogger(".")',
        effects="""
            if self.trainer.is_global_zero:
                self.logger.log_metrics({"direct": loss.item()}, self.global_step)
        """,
    ),
    idiom(
        "file of rank 0",
        effects="""
            if self.trainer.is_global_zero:
                with open("guarded.txt", "a") as file:
                    print(self.current_epoch, batch_idx, loss.item(), file=file)
        """,
    ),
    idiom(
        "file of every rank",
        "refusable",
        effects="""
            with open("unguarded.txt", "a") as file:
                print(self.current_epoch, batch_idx, file=file)
        """,
    ),
]


def _kept(name, attribute, first, effects):
    return idiom(name, init=f"self.{attribute} = {first}", effects=effects, values=attributes(attribute))


STATE = [
    _kept("counter", "calls", "0", "self.calls += 1"),
    _kept("samples seen", "seen", "0", "self.seen += len(x) * self.trainer.world_size"),
    _kept("tensor total", "sums", "torch.zeros(8)", "self.sums += hidden.detach().sum(0)"),
    _kept("numpy total", "histogram", "np.zeros(3)", "np.add.at(self.histogram, y.numpy(), 1)"),
    _kept("totals in a dict", "totals", '{"loss": 0.0}', 'self.totals["loss"] += loss.item()'),
    _kept("last loss", "last", "None", "self.last = loss.detach()"),
    _kept("best loss", "best", "1e9", "self.best = min(self.best, loss.item())"),
    _kept("running average", "smooth", "0.0", "self.smooth = 0.8 * self.smooth + 0.2 * loss.item()"),
    idiom(
        "counts in a buffer",
        init='self.register_buffer("counts", torch.zeros(3, dtype=torch.long))',
        effects="self.counts += y.bincount(minlength=3)",
        values=attributes("counts"),
    ),
    idiom(
        "steps in a buffer",
        init='self.register_buffer("ticks", torch.zeros(()))',
        effects="self.ticks = self.ticks + 1",
        values=attributes("ticks"),
    ),
]

# A list may hold all ranks' items joined. Samples are compared by sums, which do not depend on their order in a batch.
LISTS = [
    idiom(
        "list of losses",
        init="self.losses = []",
        effects="self.losses.append(loss.item())",
        values=attributes("losses"),
        combined={"losses": "mean"},
    ),
    idiom(
        "list that a hook empties",
        init="self.pending, self.means = [], []",
        effects="self.pending.append(loss.detach())",
        on_train_epoch_end="""
            self.means.append(sum(self.pending) / self.trainer.num_training_batches)
            self.pending.clear()
        """,
        values=attributes("means"),
        combined={"means": "mean"},
    ),
    idiom(
        "list of predictions",
        init="self.predictions = []",
        effects="self.predictions.append(logits.detach().softmax(1))",
        values={"predictions": "[each.sum(0) for each in self.predictions]"},
        combined={"predictions": "sum"},
    ),
    idiom(
        "list of dicts",
        init="self.records = []",
        effects='self.records.append({"loss": loss.detach(), "scores": logits.detach().softmax(1), "labels": y})',
        values={
            "recorded losses": '[each["loss"] for each in self.records]',
            "recorded scores": '[each["scores"].gather(1, each["labels"][:, None]).sum() for each in self.records]',
        },
        combined={"recorded losses": "mean", "recorded scores": "sum"},
    ),
    idiom(
        "extended list",
        init="self.labels = []",
        effects="self.labels.extend(y.tolist())",
        values={"labels": "np.bincount(self.labels, minlength=3)"},
        combined={"labels": "sum"},
    ),
    idiom(
        "deque",
        init="self.recent = collections.deque(maxlen=3)",
        effects="self.recent.append(loss.item())",
        values=attributes("recent"),
        combined={"recent": "mean"},
    ),
]

HOOKS = [
    idiom(
        "budget",
        init="self.spent = 0",
        effects="self.spent += len(x) * self.trainer.world_size",
        on_train_batch_end="if self.spent >= 7 * GLOBAL_BATCH:\n    self.trainer.should_stop = True",
        values=attributes("spent"),
    ),
    idiom(
        "attribute set before each batch",
        init="self.gain = 1.0",
        features="hidden = self.gain * hidden",
        on_train_batch_start="self.gain = 1 + 0.05 * self.global_step",
    ),
    idiom(
        "attribute set after each epoch",
        init='self.settings = {"decay": 0.0}',
        terms='loss = loss + self.settings["decay"] * self.head.weight.square().sum()',
        on_train_epoch_end='self.settings["decay"] += 0.05',
    ),
    idiom(
        "global set by a hook",
        top='NOW = {"shift": 0.0}',
        features='hidden = hidden + NOW["shift"]',
        on_train_batch_end='if self.global_step >= LATE:\n    NOW["shift"] = 0.3',
    ),
    idiom(
        "scheduler stepped by a hook",
        "schedule",
        schedulers="self.schedule = torch.optim.lr_scheduler.ExponentialLR(optimizers[0], 0.9)",
        on_train_batch_end="self.schedule.step()",
    ),
    idiom(
        "scheduler that goes by a counter",
        "schedule automatic",
        init="self.done = 0",
        effects="self.done += 1",
        schedulers="""
            decay = torch.optim.lr_scheduler.LambdaLR(optimizers[0], lambda _: 1 / (1 + self.done / 4))
            schedulers = [{"scheduler": decay, "interval": "step"}]
        """,
    ),
    idiom(
        "late tensor hook",
        "refusable",
        on_train_epoch_start="if self.current_epoch == 1:\n    self.head.weight.register_hook(lambda grad: 0.2 * grad)",
    ),
    idiom(
        "losses of the outputs",
        init="self.returned = []",
        on_train_batch_end='if outputs:\n    self.returned.append(outputs["loss"].item())',
        values=attributes("returned"),
        combined={"returned": "mean"},
    ),
    idiom(
        "history of the logs",
        init="self.history = {}",
        on_train_batch_end="""
            for name, value in self.trainer.callback_metrics.items():
                if name.endswith("_step"):
                    self.history.setdefault(f"{name} over time", []).append(float(value))
        """,
        observed="values.update(self.history)",
    ),
]
