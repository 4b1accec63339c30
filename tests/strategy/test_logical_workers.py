import warnings

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

from lightning_hetgc import HetGCStrategy
from lightning_hetgc.coding.arguments import SCHEMES
from lightning_hetgc.workloads import DigitsDataModule, ImageClassifier, SmallCNN
from tests.support import Journal, Net, Noisy, Samples, assert_same, hetgc, loader, process_rank, stock, trained

EXACT = 1e-10  # in double precision, which BatchNorm's gradients do not amplify that far


def shuffled(model, ranks, batch_size=16, ckpt_path=None, callbacks=(), straggler=None, **strategy):
    torch.manual_seed(3)
    trainer = hetgc(
        devices=ranks,
        strategy=strategy,
        callbacks=callbacks,
        straggler=straggler,
        enable_checkpointing=bool(callbacks),
        precision="64-true",
    )
    return trained(trainer, model.double(), loader(batch_size, 300, shuffle=True), ckpt_path=ckpt_path)


@pytest.mark.parametrize("scheme", ["heter_aware", "incremental"])
def test_dropout_and_batchnorm_give_the_same_weights_on_any_number_of_ranks(scheme):
    four_real_workers = shuffled(Noisy(), 4, scheme="naive")
    for ranks, straggler in ((1, None), (3, 2), (5, 1)):
        assert_same(
            shuffled(Noisy(), ranks, straggler=straggler, scheme=scheme, logical_workers=4), four_real_workers, EXACT
        )


@pytest.mark.slow
def test_on_sixteen_ranks():
    assert_same(shuffled(Noisy(), 16, logical_workers=4), shuffled(Noisy(), 1, logical_workers=4), EXACT)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("ranks", [1, 5])
def test_settings_that_fit_other_sizes_run_on_too_few_ranks_and_on_more_than_there_are_partitions(scheme, ranks):
    strategy = {"scheme": scheme, "logical_workers": 2, "stragglers": None if scheme == "naive" else 2}
    model = trained(hetgc(devices=ranks, strategy=strategy), Net(), loader(8))
    assert_same(model, trained(stock(), Net(), loader(16)))


def test_a_dedicated_master_and_a_stream():
    trainer = hetgc(devices=3, strategy={"logical_workers": 5, "dedicated_master": True})
    assert_same(trained(trainer, Net(), DataLoader(Samples(), 4)), trained(stock(), Net(), DataLoader(Samples(), 20)))


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_fused_call_has_batch_size_samples_at_most(ranks):
    class Counting(Net):
        def training_step(self, batch, batch_idx):
            Journal().add(size=len(batch[0]))
            return self.loss(batch)

    strategy = {"logical_workers": 6, "scheme": "naive", "fuse": True}
    model = trained(hetgc(devices=ranks, strategy=strategy), Counting(), loader(16, 192))
    # 3 and 13 are a probe's parts.
    assert {entry["size"] for entry in Journal().read()} == {16, 3, 13}
    assert_same(model, trained(stock(), Net(), loader(96, 192)))


@pytest.mark.parametrize(("before", "after"), [({"logical_workers": 3}, 1), ({"logical_workers": 3}, 5), ({}, 2)])
def test_a_checkpoint_from_the_middle_of_an_epoch_resumes_exactly_on_another_number_of_ranks(before, after):
    saving = ModelCheckpoint("saved", "{step}", every_n_train_steps=3, save_top_k=-1)
    whole = shuffled(Noisy(), 2 if before else 3, callbacks=[saving], **before)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        resumed = shuffled(Noisy(), after, ckpt_path="saved/step=9.ckpt", logical_workers=3)
    assert_same(resumed, whole, EXACT)
    assert not [each for each in caught if "workers and this run" in str(each.message) or "differ" in str(each.message)]


def test_a_resume_with_another_global_batch_names_the_setting_that_keeps_it():
    shuffled(Net(), 2, callbacks=[ModelCheckpoint("saved", "one")])
    with pytest.warns(UserWarning, match="`logical_workers=2` keeps it"):
        shuffled(Net(), 1, ckpt_path="saved/one.ckpt")


@pytest.mark.parametrize("value", [0, -1, 2.0, True, "4"])
def test_only_a_count_is_valid(value):
    with pytest.raises(ValueError, match=r"logical_workers=.* is not valid"):
        HetGCStrategy(logical_workers=value)


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_recipes_learning_rate_follows_it(ranks):
    model = ImageClassifier(SmallCNN(), 10, learning_rate=0.1, schedule="constant", reference_batch_size=16)
    trainer = hetgc(devices=ranks, strategy={"logical_workers": 6}, max_steps=1, limit_val_batches=0)
    trainer.fit(model, DigitsDataModule(8))
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.1 * 6 * 8 / 16)


class OnAnotherTorch(Net):
    def setup(self, stage):
        if process_rank(self) == 1:
            torch.__version__ = type(torch.__version__)("2.99.0")


def test_a_rank_with_another_version_of_torch_is_warned_of():
    with pytest.warns(UserWarning, match=r"CPU under torch 2\.\d+ and CPU under torch 2\.99\. .* dropout"):
        hetgc(devices=2).fit(OnAnotherTorch(), loader(8))
