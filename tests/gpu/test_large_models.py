"""Prints step times and device memory beside DDP's. It asserts only that the models move as under DDP."""

import numpy as np
import pytest

from hetgc_monitor.text import duration, table
from lightning_hetgc.commands.local import NAMES
from tests import fresh
from tests.gpu import large_models
from tests.gpu.places import DDP, GPU


@pytest.mark.parametrize("model", large_models.MODELS)
def test_beside_ddp(place, model, capsys):
    results = {name: fresh.run(large_models.measure, place, name, model) for name in (DDP, *NAMES)}
    rows = [[f"{model} on {place}", "step", "over DDP's", "peak of rank 0", "of rank 1"]]
    for name, (seconds, peaks, *_) in results.items():
        memory = [f"{peaks[rank] / 2**20:,.0f} MiB" if peaks.get(rank) else "-" for rank in range(large_models.RANKS)]
        rows.append([name, duration(seconds), f"{seconds / results[DDP][0]:.2f}", *memory])
    with capsys.disabled():
        print(f"\n{table(rows)}")
    for *_, change in results.values():  # AdamW in 16 bits amplifies rounding, so this can only be rough
        assert np.corrcoef(change, results[DDP][2])[0, 1] > 0.5


@pytest.mark.parametrize("place", [pytest.param(GPU, marks=pytest.mark.gpu)], indirect=True)
def test_a_model_that_fits_only_in_16_bits_is_probed_in_them(place):
    _, peaks, expected = fresh.run(large_models.measure, place, DDP, "LoRA")
    *_, change = fresh.run(large_models.measure, place, "hetgc_fast", "LoRA", 1.15 * peaks[0])
    assert np.corrcoef(change, expected)[0, 1] > 0.5
