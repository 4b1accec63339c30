import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_hetgc.workloads import ImageClassifier


def bare_trainer(**arguments):
    return Trainer(accelerator="cpu", barebones=True, **arguments)


def loader(samples, classes, batch_size):
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(samples, classes, generator=generator)
    return DataLoader(TensorDataset(inputs, torch.randint(classes, (samples,), generator=generator)), batch_size)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"schedule": "constant"}, [1, 1, 1, 1]),
        ({"schedule": "constant", "warmup": 0.5}, [0.5, 1, 1, 1]),
        ({"schedule": "cosine", "warmup": 0.25}, [1, 1, 0.75, 0.25]),
        ({"schedule": "step", "milestones": [0.5, 0.75]}, [1, 1, 0.1, 0.01]),
    ],
)
def test_schedule_spans_the_run(settings, expected):
    rates = []
    watcher = LambdaCallback(on_before_optimizer_step=lambda _, __, sgd: rates.append(sgd.param_groups[0]["lr"]))
    model = ImageClassifier(nn.Linear(3, 3), 3, learning_rate=1.0, **settings)
    bare_trainer(max_epochs=2, callbacks=[watcher]).fit(model, loader(8, 3, 4))
    assert rates == pytest.approx(expected)


@pytest.mark.parametrize("classes", [2, 20])
def test_accuracies_count_each_image_once(classes, tmp_path):
    data = loader(50, classes, 16)
    logits, labels = data.dataset.tensors
    places = (logits > logits.gather(1, labels[:, None])).sum(dim=1)
    trainer = Trainer(accelerator="cpu", logger=False, default_root_dir=tmp_path)
    (scores,) = trainer.test(ImageClassifier(nn.Identity(), classes), data)
    assert scores["test_top1"] == pytest.approx((places < 1).float().mean().item())
    assert scores["test_top5"] == pytest.approx((places < 5).float().mean().item())


def test_prediction_is_the_likeliest_class():
    data = loader(10, 4, 3)
    predicted = bare_trainer().predict(ImageClassifier(nn.Identity(), 4), data)
    assert torch.equal(torch.cat(predicted), data.dataset.tensors[0].argmax(dim=1))


@pytest.mark.parametrize(("name", "value"), [("schedule", "linear"), ("warmup", 5), ("milestones", [30, 60])])
def test_bad_setting_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name}="):
        ImageClassifier(nn.Identity(), 10, **{name: value})


def test_network_for_other_classes_is_refused():
    with pytest.raises(ValueError, match="num_classes=10, but the network returns 1000"):
        ImageClassifier(nn.Linear(4, 1000), 10)(torch.zeros(1, 4))


def test_endless_run_cannot_have_a_schedule():
    with pytest.raises(ValueError, match="max_epochs or max_steps"):
        bare_trainer(max_epochs=-1).fit(ImageClassifier(nn.Linear(3, 3), 3), loader(8, 3, 4))
