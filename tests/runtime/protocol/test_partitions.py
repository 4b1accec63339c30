import pytest

from lightning_hetgc.runtime.protocol.partitions import cut, default_partitions


def shares(batch, loader=0):
    return [piece.indices[loader] for piece in batch.pieces.values()]


@pytest.mark.parametrize("size", range(1, 41))
@pytest.mark.parametrize("partitions", [1, 4, 7, 40])
def test_each_sample_is_in_one_partition_that_weighs_its_share(size, partitions):
    batch = cut(0, 0, [[list(range(size))]], partitions, 40)
    assert [index for share in shares(batch) for index in share] == list(range(size))
    assert [piece.weight for piece in batch.pieces.values()] == [len(share) / size for share in shares(batch)]
    assert set(batch.pieces) <= set(range(partitions))


def test_a_short_batch_is_not_cut_into_single_samples():
    assert [len(share) for share in shares(cut(0, 0, [[list(range(7))]], 8, 64))] == [3, 2, 2]


def test_no_partition_spans_two_batches_of_a_batch_sampler():
    runs = [[0, 1, 2, 3, 4, 5], [10, 11], [20, 21, 22, 23]]
    assert shares(cut(0, 0, [runs], 6, 12)) == [[0, 1], [2, 3], [4, 5], [10, 11], [20, 21], [22, 23]]


def test_combined_loaders_give_each_partition_the_same_fraction():
    batch = cut(0, 0, [[list(range(32))], [list(range(12))], None], 8, 32)
    for piece in batch.pieces.values():
        assert len(piece.indices[0]) / 32 == len(piece.indices[1]) / 12 == piece.weight
        assert piece.indices[2] is None


@pytest.mark.parametrize(
    ("workers", "batch_size", "expected"),
    [(4, 1, 4), (4, 15, 4), (4, 16, 8), (4, 32, 16), (4, 512, 16), (2, 512, 6), (1, 512, 1)],
)
def test_the_default_keeps_eight_samples_in_a_partition(workers, batch_size, expected):
    assert default_partitions(workers, batch_size) == expected
