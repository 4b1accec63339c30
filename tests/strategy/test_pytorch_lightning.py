"""The same promises for scripts that import `pytorch_lightning`. The oracle is that package's stock Trainer."""

import pickle
import re
import sys
from pathlib import Path

import lightning.pytorch
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint, ModelPruning
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.utilities import CombinedLoader
from pytorch_lightning.utilities.exceptions import MisconfigurationException

import lightning_hetgc
from lightning_hetgc.pytorch_lightning import Fault, FaultInjector, HetGCStrategy, ThroughputRebalancer
from tests import support
from tests.scripts.standalone import Data, Net, stock
from tests.support import NEVER, QUIET, Script, assert_same, loader, trained


def hetgc(faults=(), callbacks=(), strategy=None, **options):
    strategy = HetGCStrategy(start_method="fork", timeout=NEVER, **(strategy or {}))
    callbacks = [FaultInjector(faults=faults), *callbacks]
    return pl.Trainer(**{**QUIET, **options}, devices=3, strategy=strategy, callbacks=callbacks)


@pytest.mark.parametrize("scheme", ["cyclic", "heter_aware", "group", "incremental"])
def test_weights_logs_and_hooks_equal_one_device_past_a_straggler(scheme):
    options = {"accumulate_grad_batches": 2, "gradient_clip_val": 0.5, "val_check_interval": 2}
    ours, theirs = hetgc([Fault("delay", [1])], strategy={"scheme": scheme}, **options), stock(**options)
    assert_same(trained(ours, Net(), Data(8)), trained(theirs, Net(), Data(24)))
    assert set(ours.callback_metrics) == {"loss", "val_loss"}
    torch.testing.assert_close(ours.callback_metrics, theirs.callback_metrics)


def test_killed_and_frozen_workers_do_not_change_the_weights(said):
    faults = [Fault("kill", [1], start=2), Fault("freeze", [2], start=5)]
    trainer = hetgc(faults, [ThroughputRebalancer(2), FaultInjector()], {"scheme": "incremental"})
    assert_same(trained(trainer, Net(), Data(8)), trained(stock(), Net(), Data(24)))
    assert said.having("lost rank 1")


@pytest.mark.parametrize("step", [3, 5, 7])
def test_a_run_resumes_exactly_in_and_between_epochs(step):
    saving = ModelCheckpoint(".", "{step}", every_n_train_steps=1, save_top_k=-1)
    hetgc(callbacks=[saving], enable_checkpointing=True).fit(Net(), Data(8))
    resumed = trained(hetgc([Fault("delay", [2])]), Net(), Data(8), ckpt_path=f"step={step}.ckpt")
    assert_same(resumed, trained(stock(), Net(), Data(24)))


def test_a_combined_loader_and_a_compiled_module():
    class Summing(Net):
        def training_step(self, batch, batch_idx):
            return sum(map(self.loss, batch))

    def data(size):
        return CombinedLoader([loader(size, 48), loader(size, 96)], "max_size_cycle")

    hetgc().fit(torch.compile(model := Summing(), backend="eager"), data(8))
    assert_same(model, trained(stock(), Summing(), data(24)))


def test_a_refusal_is_that_packages_exception():
    with pytest.raises(MisconfigurationException, match="Prune before"):
        hetgc(callbacks=[ModelPruning("l1_unstructured")]).fit(Net(), Data(8))


def test_lightning_cli_trains_from_flags_and_again_from_its_saved_config(monkeypatch):
    def run(*words):
        monkeypatch.setattr(sys, "argv", ["train", "fit", *words])
        return LightningCLI(Net, Data).model

    first = run(
        *("--trainer.accelerator=cpu", "--trainer.devices=3", "--trainer.max_epochs=2", "--data.batch_size=8"),
        "--trainer.use_distributed_sampler=false",
        *("--trainer.strategy=HetGCStrategy", "--trainer.strategy.start_method=fork"),
        *("--trainer.callbacks+=FaultInjector", "--trainer.callbacks.faults=[{kind: delay, ranks: [1]}]"),
    )
    config = Path(first.trainer.log_dir, "config.yaml")
    assert "lightning_hetgc.pytorch_lightning.HetGCStrategy" in config.read_text()
    for model in (first, run(f"--config={config}")):
        assert_same(model, trained(stock(), Net(), Data(24)))


@pytest.mark.slow
def test_a_script_that_imports_us_first_changes_only_the_name():
    with Script("standalone.py") as script:
        script.succeeds()
    for rank in (0, 1):
        assert_same(torch.load(f"rank{rank}.pt"), trained(stock(), Net(), Data(24)))


def test_a_trainer_that_has_run_can_be_pickled_as_spawn_needs():
    trainer = hetgc(max_epochs=1)
    trainer.fit(Net(), Data(8))
    copy = pickle.loads(pickle.dumps(trainer))
    assert type(copy.fit_loop) is type(trainer.fit_loop)
    assert copy.global_step == 5


def test_both_packages_work_in_one_process_with_the_same_callbacks():
    ours = trained(support.hetgc(devices=3, callbacks=[FaultInjector()]), support.Net(), loader(8))
    assert_same(ours, trained(support.stock(), support.Net(), loader(24)))
    theirs = trained(hetgc(callbacks=[lightning_hetgc.ThroughputRebalancer()]), Net(), Data(8))
    assert_same(theirs, trained(stock(), Net(), Data(24)))


@pytest.mark.parametrize(
    ("package", "wrong", "right"),
    [
        (pl, lightning_hetgc.HetGCStrategy, "lightning_hetgc.pytorch_lightning"),
        (lightning.pytorch, HetGCStrategy, "lightning_hetgc"),
    ],
)
def test_the_strategy_of_the_other_package_names_the_right_import(package, wrong, right):
    with pytest.raises(ValueError, match=re.escape(f"`from {right} import HetGCStrategy`")):
        package.Trainer(strategy=wrong())


@pytest.mark.parametrize("package", [pl, lightning.pytorch])
@pytest.mark.parametrize("suffix", ["", "_spawn", "_fork", "_notebook"])
def test_each_name_has_the_start_method_and_the_attributes_of_its_ddp_twin(package, suffix):
    ours, ddp = (
        package.Trainer(**QUIET, devices=3, num_nodes=2, strategy=name + suffix).strategy for name in ("hetgc", "ddp")
    )
    assert isinstance(ours, package.strategies.ParallelStrategy)
    assert ours._settings.start_method == ddp._start_method
    assert ours.process_group_backend == "gloo"
    for name in ("num_processes", "num_nodes", "world_size", "distributed_sampler_kwargs", "root_device", "node_rank"):
        assert getattr(ours, name) == getattr(ddp, name)
