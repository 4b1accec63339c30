import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import default_collate

from lightning_hetgc.runtime.errors import UnsupportedError
from tests.support import EVERY_WAY, Net, check_way, loader, three_workers


class Masked(Net):
    """Few samples count, so that some partitions have none and a loss of NaN."""

    def training_step(self, batch, batch_idx):
        inputs, labels = batch
        labels, weights = labels.masked_fill(inputs[:, 5] < 0.3, -100), torch.tensor([0.2, 1.0, 3.0])
        loss = F.cross_entropy(self(inputs), labels, weight=weights)
        self.log("loss", loss, on_epoch=True, batch_size=len(labels))
        return {"loss": loss, "loss_weight": weights[labels[labels >= 0]].sum()}

    def on_train_batch_end(self, outputs, *_):
        self.outputs = outputs


@pytest.mark.parametrize("way", EVERY_WAY)
def test_masks_and_class_weights_equal_one_device(way):
    model, oracle = check_way(way, Masked, strategy={"partitions": 12}, accumulate_grad_batches=2)
    torch.testing.assert_close(model.trainer.callback_metrics, oracle.trainer.callback_metrics)
    torch.testing.assert_close(model.outputs, oracle.outputs, check_dtype=False)


def drop_some(samples):
    kept = [sample for sample in samples if sample[0][0] > 0]
    return default_collate(kept) if kept else None


class Counting(Net):
    def training_step(self, batch, batch_idx):
        return {"loss": self.loss(batch), "loss_weight": len(batch[0])}


def test_a_collate_that_drops_samples_equals_one_device():
    check_way("coded", Counting, lambda size: loader(size, collate_fn=drop_some), strategy={"partitions": 15})


def test_a_batch_of_weight_zero_changes_nothing():
    class Empty(Net):
        def training_step(self, batch, batch_idx):
            return {"loss": self.loss(batch) * torch.nan, "loss_weight": 0}

    three_workers("coded").fit(model := Empty(), loader(10))
    torch.testing.assert_close(model.state_dict(), Net().state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (lambda batch, loss: -1, "one finite number of at least 0"),
        (lambda batch, loss: torch.nan, "one finite number"),
        (lambda batch, loss: batch[1], "one finite number"),
        (lambda batch, loss: loss, "needs no gradient"),
        (lambda batch, loss: 1 if batch[0][0, 0] > 0 else None, "for some partitions of a batch and not for others"),
    ],
)
def test_a_weight_that_cannot_be_one_is_refused(weight, message):
    class Wrong(Net):
        def training_step(self, batch, batch_idx):
            return {"loss": (loss := self.loss(batch)), "loss_weight": weight(batch, loss)}

    with pytest.raises(UnsupportedError, match=message):
        three_workers("naive").fit(Wrong(), loader(10))


def test_without_it_a_partition_whose_loss_is_not_finite_is_explained_once():
    class Unweighted(Masked):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx)["loss"]

    with pytest.warns(UserWarning, match="partition of 2 samples is nan.*loss_weight") as caught:
        three_workers("naive", strategy={"partitions": 15}).fit(Unweighted(), loader(10))
    assert sum("loss_weight" in str(each.message) for each in caught) == 1
