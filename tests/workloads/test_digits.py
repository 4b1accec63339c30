import torch

from lightning_hetgc.workloads import DigitsDataModule


def test_no_held_out_image_is_trained_on():
    data = DigitsDataModule()
    train, test = ({image.numpy().tobytes() for image, _ in part} for part in (data.train_set, data.test_set))
    assert (len(data.train_set), len(data.test_set)) == (1437, 360)
    assert train.isdisjoint(test)


def test_split_does_not_depend_on_the_seed():
    splits = []
    for seed in (1, 2):
        torch.manual_seed(seed)
        splits.append(DigitsDataModule().test_set.tensors)
    torch.testing.assert_close(*splits, rtol=0, atol=0)


def test_batches_hold_scaled_images_of_every_digit():
    images, labels = next(iter(DigitsDataModule(batch_size=300).test_dataloader()))
    assert images.shape == (300, 1, 8, 8)
    assert (images.min(), images.max()) == (-1, 1)
    assert labels.unique().tolist() == list(range(10))
