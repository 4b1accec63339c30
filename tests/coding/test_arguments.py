import math

import numpy as np
import pytest

from lightning_hetgc.coding import SCHEMES, build_code
from lightning_hetgc.coding.arguments import check_count, check_throughputs, resolve_stragglers, scheme_name


@pytest.mark.parametrize("text", ["heter_aware", "heter-aware", " Heter-Aware\n", "HETER_AWARE"])
def test_scheme_names_forgive_case_space_and_hyphens(text):
    assert scheme_name(text) == "heter_aware"


@pytest.mark.parametrize("text", ["hetero", "", None, 3])
def test_unknown_scheme_lists_the_valid_ones(text):
    with pytest.raises(ValueError, match=f"scheme={text!r}.*{', '.join(SCHEMES)}"):
        scheme_name(text)


@pytest.mark.parametrize("values", [[1, 2], (1.0, 2.0), np.array([1, 2]), [np.float32(1), np.int64(2)], range(1, 3)])
def test_throughputs_become_plain_floats(values):
    speeds = check_throughputs(values)
    assert speeds == (1.0, 2.0)
    assert {type(speed) for speed in speeds} == {float}


@pytest.mark.parametrize("speed", [0, -1.5, math.nan, math.inf, 10**400, True, np.True_, "2", None, 1j, [1]])
def test_bad_speed_is_named_with_its_worker(speed):
    with pytest.raises(ValueError, match=r"throughputs\[1\]=.*positive, finite"):
        check_throughputs([1.0, speed])


@pytest.mark.parametrize("values", [[], None, 4, np.float64(4), "12", b"12", {1, 2}, {1: 1.0}])
def test_throughputs_must_be_an_ordered_list(values):
    with pytest.raises(ValueError, match="one speed per worker"):
        check_throughputs(values)


@pytest.mark.parametrize("value", [0, -1, True, np.True_, 2.0, 2.5, math.nan, "2", None])
def test_bad_count_is_named_with_its_minimum(value):
    with pytest.raises(ValueError, match=r"partitions=.*at least 1"):
        check_count("partitions", value, 1)


def test_numpy_counts_become_plain_ints():
    assert type(check_count("partitions", np.int32(3), 1)) is int


@pytest.mark.parametrize(("scheme", "workers", "expected"), [("group", 4, 1), ("Naive", 4, 0), ("fractional", 1, 0)])
def test_default_is_one_straggler_where_there_can_be_one(scheme, workers, expected):
    assert resolve_stragglers(scheme, None, workers) == expected
    assert build_code(scheme, [1] * workers, None, 4).stragglers == expected


@pytest.mark.parametrize(
    ("scheme", "stragglers", "partitions", "message"),
    [
        ("heter_aware", 4, 8, "stragglers=4.*at most 3"),
        ("heter_aware", -1, 8, "stragglers=-1.*at least 0"),
        ("heter_aware", True, 8, "stragglers=True"),
        ("group", 1, 0, "partitions=0.*at least 1"),
        ("naive", 1, 8, "stragglers=1.*Set stragglers=0"),
        ("naive", 0, 3, "partitions=3.*at least 4"),
        ("cyclic", 2, 1, "partitions=1.*at least 2"),
        ("fractional", 1, 1, "partitions=1.*at least 2"),
        ("fractional", 2, 8, r"stragglers=2.*not 4.*\[0, 1, 3\]"),
    ],
)
def test_refusals_name_the_value_and_the_fix(scheme, stragglers, partitions, message):
    with pytest.raises(ValueError, match=message):
        build_code(scheme, [1, 2, 3, 4], stragglers, partitions)


@pytest.mark.parametrize(("option", "message"), [({"auxiliary": "x"}, "chebyshev, random"), ({"seed": -1}, "seed=-1")])
def test_bad_options_are_refused_even_where_unused(option, message):
    with pytest.raises(ValueError, match=message):
        build_code("naive", [1, 1], 0, 2, **option)
