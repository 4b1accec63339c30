import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from torch.utils.data import DataLoader, DistributedSampler

from tests.support import Evaluated, assert_same, dataset, hetgc, loader, stock


def test_validation_checkpoints_and_the_progress_bar_work_past_a_straggler(capsys):
    def run(make, batch_size, folder, **options):
        checkpoint = ModelCheckpoint(folder, monitor="val_loss", save_last=True)
        callbacks = [checkpoint, TQDMProgressBar()]
        trainer = make(callbacks=callbacks, enable_checkpointing=True, enable_progress_bar=True, **options)
        trainer.fit(Evaluated(), loader(batch_size), loader(7, 45))
        return checkpoint

    ours = run(hetgc, 8, "ours", straggler=3, num_sanity_val_steps=2)
    assert "Epoch 1: 100%" in (shown := capsys.readouterr().out)
    assert "4/4" in shown
    theirs = run(stock, 32, "theirs")
    assert ours.best_model_score.item() == pytest.approx(theirs.best_model_score.item(), abs=1e-5)
    assert_same(torch.load(ours.best_model_path)["state_dict"], torch.load(theirs.best_model_path)["state_dict"])


@pytest.mark.parametrize("after_fit", [False, True])
def test_validate_test_and_predict_cover_the_whole_set_once(after_fit):
    def run(trainer, batch_size):
        model, data = Evaluated(), loader(7, 45)
        if after_fit:
            trainer.fit(model, loader(batch_size))
        scores = {**trainer.validate(model, data, verbose=False)[0], **trainer.test(model, data, verbose=False)[0]}
        return scores, torch.cat(trainer.predict(model, data))

    torch.testing.assert_close(run(hetgc(straggler=1), 8), run(stock(), 32), rtol=0, atol=1e-5)


def test_a_users_distributed_sampler_does_not_shrink_evaluation():
    data = dataset(45)
    sharded = DataLoader(data, 7, sampler=DistributedSampler(data, num_replicas=4, rank=0, shuffle=False))
    assert hetgc().validate(Evaluated(), sharded) == stock().validate(Evaluated(), DataLoader(data, 7))


def test_fit_twice_goes_on_from_the_trained_weights():
    def run(trainer, batch_size):
        model = Evaluated()
        trainer.fit(model, loader(batch_size), loader(7, 45))
        trainer.fit_loop.max_epochs = 4
        trainer.fit(model, loader(batch_size), loader(7, 45))
        assert trainer.global_step == 16
        return model

    assert_same(run(hetgc(straggler=1), 8), run(stock(), 32))
