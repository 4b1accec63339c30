import pytest
from torch.utils.data import DistributedSampler

from lightning_hetgc.runtime.protocol.dealing import Cut, deal
from lightning_hetgc.runtime.protocol.partitions import in_drawn_order


def samples(pieces, loader=0):
    return [index for piece in pieces for index in piece.indices[loader]]


def dealt(size, cut, batch_size=12):
    return deal(0, 0, [[list(range(size))]], ["strided"], cut, batch_size)


@pytest.mark.parametrize("parts", [1, 4])
def test_each_rank_gets_the_samples_that_a_distributed_sampler_gives_it(parts):
    batch = dealt(36, Cut(3, 3 * parts))
    for rank in range(3):
        assert samples(batch.of_rank(rank)) == list(DistributedSampler(range(36), 3, rank, shuffle=False))
        assert len(batch.of_rank(rank)) == parts


@pytest.mark.parametrize("size", range(1, 37))
def test_a_short_batch_has_each_sample_once_and_can_be_put_back_in_order(size):
    batch = dealt(size, Cut(3, 12))
    pieces = list(batch.pieces.values())
    assert [samples(pieces)[each] for each in in_drawn_order(size, batch.stride)] == list(range(size))
    assert [piece.weight for piece in pieces] == pytest.approx([piece.size / size for piece in pieces])
    assert size in (1, 3) or min(piece.size for piece in pieces) > 1  # under DDP a rank would have one too


def test_batchnorm_gets_no_part_under_its_smallest_size():
    sizes = [piece.size for piece in dealt(150, Cut(3, 6, smallest=32), 64).pieces.values()]
    assert sizes == [50] * 3


@pytest.mark.parametrize(("alike", "weights"), [(False, [0.75, 0.25]), (True, [0.5, 0.5])])
def test_a_batch_samplers_batches_are_the_ranks(alike, weights):
    batch = deal(0, 0, [[list(range(6)), [10, 11]]], ["batches"], Cut(2, 2, weighs_ranks_alike=alike), 6)
    assert [piece.indices[0] for piece in batch.pieces.values()] == [list(range(6)), [10, 11]]
    assert [piece.weight for piece in batch.pieces.values()] == weights


def test_combined_loaders_give_each_part_the_same_fraction():
    batch = deal(0, 0, [[list(range(32))], [list(range(12))], None], ["strided"] * 3, Cut(2, 8), 6)
    for piece in batch.pieces.values():
        assert len(piece.indices[0]) / 32 == len(piece.indices[1]) / 12 == piece.weight
        assert piece.indices[2] is None
