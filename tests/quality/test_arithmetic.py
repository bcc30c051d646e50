"""The quick sums and medians, against Polars and NumPy."""

import numpy as np
import polars as pl
import pytest

from pvfleet.methods.arrays import column_medians
from pvfleet.methods.groups import Groups


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("missing", [0, 0.4, 1])
def test_groups_agree_with_group_by(even, missing):
    rng = np.random.default_rng(0)
    a, b = np.where(rng.random((2, 600)) < missing, np.nan, rng.normal(size=(2, 600)))
    keys, seconds = np.sort(rng.integers(0, 120, 600)), np.full(600, 60) if even else rng.choice([60, 300], 600)
    rows, groups = pl.DataFrame({"key": keys, "s": seconds, "a": a, "b": b}, nan_to_null=True), Groups(keys, seconds)
    value, both = pl.col("a"), pl.col("a").is_not_null() & pl.col("b").is_not_null()
    integral = pl.when(value.count() > 0).then((value * pl.col("s")).sum())
    expected = rows.group_by("key", maintain_order=True).agg(
        integral=integral,
        mean=integral / pl.col("s").filter(value.is_not_null()).sum(),
        deviation=value.std(),
        largest=value.max(),
        correlation=pl.when(both.sum() > 1).then(pl.corr("a", "b")).otherwise(0),
    )
    given = {"integral": [a], "mean": [rows["a"]], "deviation": [a], "largest": [a], "correlation": [a, b]}
    for name, arguments in given.items():
        np.testing.assert_allclose(getattr(groups, name)(*arguments), expected[name].to_numpy(), atol=1e-9)


@pytest.mark.filterwarnings("ignore:All-NaN")
@pytest.mark.parametrize("sensors", [1, 2, 3, 4, 9])
def test_column_medians_agree_with_numpy(sensors):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((sensors, 300)) < 0.4, np.nan, rng.normal(size=(sensors, 300)))
    np.testing.assert_allclose(column_medians(values), np.nanmedian(values, axis=0))
