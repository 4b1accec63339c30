"""Synthetic data for the forecasting libraries."""

import numpy as np
import pandas as pd


def waves(count, length):
    """Noisy waves in long format, with the columns `unique_id`, `ds` and `y`."""
    rng = np.random.default_rng(0)
    time = np.arange(length)
    values = 3 + np.sin(time / 2 + rng.uniform(0, 6, (count, 1))) + rng.normal(0, 0.1, (count, length))
    names = np.repeat([f"s{i:03}" for i in range(count)], length)
    return pd.DataFrame({"unique_id": names, "ds": np.tile(time, count), "y": values.ravel().astype(np.float32)})
