"""A script of several calls that goes on after exceptions and uses every call's result on every rank."""

import os
from dataclasses import dataclass

import torch
from lightning.pytorch.loggers import CSVLogger

from tests.support import Evaluated, Journal, hetgc, loader


class PrunedError(Exception):
    def __init__(self, hook, *, score):
        super().__init__(f"pruned in {hook}")
        self.score = score


@dataclass
class Prediction:
    logits: torch.Tensor


class Trial(Evaluated):
    def __init__(self, pruned_in=None):
        super().__init__()
        self.pruned_in, self.scale = pruned_in, 1.0

    def prune(self, hook):
        if hook == self.pruned_in:
            raise PrunedError(hook, score=0.25)

    def on_validation_end(self):
        self.prune("sanity check" if self.trainer.sanity_checking else "validation")

    def on_test_end(self):
        self.prune("test")
        self.scale = 0.5

    def training_step(self, batch, batch_idx):
        self.log("loss", loss := self.loss(batch))
        return loss * self.scale

    def predict_step(self, batch, batch_idx):
        return Prediction(self(batch[0]))


def main():
    seen = {"pruned": []}
    Journal("starts").add(pid=os.getpid())
    for hook in ("validation", "sanity check", "test", None):
        options = {"logger": CSVLogger("."), "log_every_n_steps": 1, "num_sanity_val_steps": 1}
        trainer, model = hetgc(devices=2, strategy={"start_method": "popen", "scheme": "naive"}, **options), Trial(hook)
        try:
            trainer.fit(model, loader(12), loader(20, 40))
            seen["logged"] = {name: float(value) for name, value in trainer.logged_metrics.items()}
            trainer.test(model, loader(20, 40), verbose=False)
        except PrunedError as error:
            seen["pruned"].append([str(error), error.score])
    trainer.fit_loop.max_epochs = 3
    trainer.fit(model, loader(12), loader(20, 40))
    seen["predictions"] = torch.cat([each.logits for each in trainer.predict(model, loader(7, 45))]).tolist()
    seen["broadcast"] = float(trainer.strategy.broadcast(torch.ones(5_000_000) * trainer.is_global_zero).sum())
    trainer.save_checkpoint("saved.ckpt")
    trainer.test(loaded := Trial(), loader(20, 40), ckpt_path="saved.ckpt", verbose=False)
    seen["loaded"] = [loaded.scale, torch.equal(loaded.layers[0].weight, model.layers[0].weight)]
    Journal().add(rank=trainer.global_rank, folder=os.path.basename(trainer.logger.log_dir), **seen)
    trainer.validate(Trial("validation"), loader(20, 40), verbose=False)


if __name__ == "__main__":
    main()
