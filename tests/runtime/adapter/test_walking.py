import dataclasses
from collections import UserDict

import torch

from lightning_hetgc.runtime.adapter import walking


@dataclasses.dataclass
class Record:
    value: object


def test_tensors_are_found_in_any_container_and_at_any_depth():
    first, second = torch.ones(1), torch.ones(2)
    deep = second
    for _ in range(2000):
        deep = [deep]
    assert list(map(id, walking.tensors_in((UserDict(a=Record(first)), "text", deep)))) == [id(first), id(second)]


def test_an_object_is_visited_at_each_place_and_looked_into_once():
    shared = [1]
    root = {"a": shared, "b": shared}
    shared.append(root)
    paths = [visit.path for visit in walking.walk(root, walking.inside_batch)]
    assert paths == [(), ("a",), ("b",), ("a", 0), ("a", 1)]
