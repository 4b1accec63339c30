"""Steps that can be cut for nearly all batches, among them every one that a scheduled probe sees."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, DistributedSampler

from lightning_hetgc.runtime.roles.probing import cutting
from lightning_hetgc.runtime.schedule.rescue import Rescuer
from tests.support import Net, assert_same, dataset, findings_of, like_ddp, trained, under_ddp

pytestmark = pytest.mark.filterwarnings(r"ignore:At step \d+ a probe")

RANKS, BATCH_SIZE, STEPS = 3, 16, 8
# Under `hetgc_fast`, most calls then begin in one rank's batch and end in the next.
UNEVEN = {"throughputs": [3, 3, 6]}


@pytest.fixture(autouse=True)
def nobody_is_late(monkeypatch):
    monkeypatch.setattr(Rescuer, "is_due", lambda *_: False)


def script(loss, rare, usual=lambda inputs, label: (inputs, label % 2), step=5, rank=1, places=(1,), collate=None):
    """The samples at those `places` of one rank's batch in one step are `rare`."""
    at = {RANKS * (step * BATCH_SIZE + place) + rank for place in places}
    samples = [(rare if i in at else usual)(*each) for i, each in enumerate(dataset(RANKS * BATCH_SIZE * STEPS))]

    class Script(Net):
        def train_dataloader(self):
            sampler = DistributedSampler(samples, RANKS, self.global_rank, shuffle=False)
            return DataLoader(samples, BATCH_SIZE, sampler=sampler, collate_fn=collate)

        def training_step(self, batch, batch_idx):
            return loss(self, *batch)

    return Script


def check(kind, is_cut=False, **options):
    theirs = under_ddp(kind, max_epochs=1, **options)
    for name in ("hetgc", "hetgc_fast"):
        trainer = like_ddp(name, max_epochs=1, strategy=UNEVEN, **options)
        assert_same(trained(trainer, kind()), theirs)
        assert (not findings_of(trainer)["coupling"]) == is_cut, name
    return findings_of(trainer)["coupling"]


def labelled(label):
    return lambda inputs, _: (inputs, torch.tensor(label))


def each(logits, labels):
    return F.cross_entropy(logits, labels, reduction="none")


def overwriting(logits, labels):
    labels = labels.clone()
    labels[labels == 2] = -100
    return F.cross_entropy(logits, labels)


MEANS = {
    "class weights": (lambda x, y: F.cross_entropy(x, y, torch.tensor([1.0, 1, 50])), "by class weights"),
    "ignore_index": (lambda x, y: nn.CrossEntropyLoss(ignore_index=2)(x[..., None], y[:, None]), "that it ignores"),
    "overwritten labels": (overwriting, "that it ignores"),
    "mask": (lambda x, y: (each(x, y) * (y != 2)).sum() / (y != 2).sum().clamp(min=1), "by a mask"),
    "mask's item": (lambda x, y: (each(x, y) * (y != 2)).sum() / (y != 2).sum().item(), "by a mask"),
    "reciprocal": (lambda x, y: (each(x, y) * (y != 2)).sum() * (1 / ((y != 2).sum() + 1e-3)), "by a mask"),
    "selection": (lambda x, y: each(x, y)[y != 2].mean(), "what it selects"),
}


@pytest.mark.parametrize(("loss", "reason"), MEANS.values(), ids=MEANS)
def test_a_mean_that_one_rare_sample_would_change_is_whole_from_the_start(loss, reason):
    assert reason in check(script(lambda model, inputs, labels: loss(model(inputs), labels), labelled(2)))


def plain(model, inputs, labels):
    return F.cross_entropy(model(inputs), labels)


@pytest.mark.parametrize(("rank", "accumulate"), [(0, 1), (1, 1), (2, 1), (1, 2)])
def test_a_rare_ignored_label_is_found_in_whichever_call_it_is(rank, accumulate):
    check(script(plain, labelled(-100), rank=rank), accumulate_grad_batches=accumulate)


@pytest.mark.parametrize(("usual", "length"), [(0, 3), (1, 3), (0, 5000)])
def test_so_is_one_among_the_labels_of_a_sequence(usual, length):
    def ignoring(count):
        return lambda inputs, label: (inputs, torch.tensor([-100] * count + [label] * (length - count)))

    def loss(model, inputs, labels):
        return F.cross_entropy(model(inputs)[..., None].expand(-1, -1, length), labels)

    check(script(loss, ignoring(length - 1), ignoring(usual)))


def padded(samples):
    return pad_sequence([each[0] for each in samples], batch_first=True), torch.stack([each[1] for each in samples])


@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.parametrize(
    ("length", "where"),
    [(6, {"places": [9]}), (2, {"rank": 2, "places": range(4, 16)}), (2, {"step": 4, "places": range(3)})],
    ids=["long", "short", "only in a scheduled probe's part"],
)
def test_rare_padding_is_judged_in_its_step(length, where, is_masked):
    def repeated(count):
        return lambda inputs, label: (inputs.repeat(count, 1), label)

    def pooling(model, inputs, labels):
        return plain(model, inputs.sum(1) / (inputs != 0).sum(1) if is_masked else inputs.mean(1), labels)

    check(script(pooling, repeated(length), repeated(4), collate=padded, **where), is_cut=is_masked)


@pytest.mark.parametrize(
    "loss",
    [
        lambda x, y: F.cross_entropy(x, y, torch.full([3], 2.0)),
        lambda x, y: F.cross_entropy(x, y, label_smoothing=0.1),
        lambda x, y: F.cross_entropy(x, y, torch.tensor([1.0, 1, 50]), reduction="none").mean(),
        lambda x, y: (each(x, y) * (y != 2)).sum() / len(y),
        lambda x, y: F.cross_entropy(x, y) / 1 if (y < 3).all() else None,
        lambda x, y: -x.log_softmax(1)[torch.arange(len(y)), y].mean() + F.mse_loss(x, F.one_hot(y, 3).float()),
        lambda x, y: F.cross_entropy(x[..., None].expand(-1, -1, 2), F.pad(y[:, None], (0, 1), value=-100)),
    ],
    ids=[
        "equal weights",
        "smoothed",
        "weighted samples",
        "mask over all",
        "checked labels",
        "by position",
        "shifted labels",
    ],
)
def test_a_mean_over_all_samples_is_still_cut(loss):
    check(script(lambda model, inputs, labels: loss(model(inputs), labels), labelled(2)), is_cut=True)


def test_class_weights_show_also_if_the_operations_depend_on_the_number_of_samples():
    def looping(model, inputs, labels):
        return MEANS["class weights"][0](torch.stack([model(each) for each in inputs]), labels)

    assert "by class weights" in check(script(looping, labelled(2)))


def test_an_ignored_label_is_found_also_after_many_kinds_of_graphs(monkeypatch):
    def growing(model, inputs, labels):
        return sum([plain(model, inputs, labels)] * (model.global_step + 1)) / (model.global_step + 1)

    monkeypatch.setattr(cutting, "_KINDS_PROBED", 2)
    check(script(growing, labelled(-100)))
