import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bayespen.arrays import distinct_rows


@pytest.mark.parametrize("seed", range(20))
def test_distinct_rows_are_numpys_unique_rows(seed):
    rng = np.random.default_rng(seed)
    size = rng.choice([1, 7, 3000])
    kinds = [
        rng.random(size) < 0.5,
        np.full(size, 3),
        rng.integers(-100, 100, size, dtype=np.int8),
        rng.integers(size, size=size),
        rng.integers(5, size=size) * 2**40,
        rng.normal(size=size).round(1),
        rng.normal(size=size),
    ]
    columns = [kinds[index] for index in rng.integers(len(kinds), size=rng.integers(1, 6))]
    rows = np.column_stack(columns).astype(float)
    _, example, group = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    for ours, theirs in zip(distinct_rows(*columns), (example, group.ravel()), strict=True):
        assert_array_equal(ours, theirs)
    assert_array_equal(np.column_stack(columns), rows)
