"""The fingerprint of a study, which saved fits hold and so must never change."""

import hashlib

import numpy as np
import pandas as pd

from bayespen.inference.graph import digest


def test_it_is_the_sorted_pandas_hash_of_the_rows_for_every_kind_of_column():
    columns = [
        np.array([1.5, np.nan, np.inf]),
        np.array([3, 1, 2]),
        np.array([True, False, True]),
        np.array(["a", "b", "a"]),
        np.array([7, 8, 9], dtype=object),
        np.array(["x", 2, None], dtype=object),
        pd.Categorical.from_codes([1, 0, 1], pd.Index(["f1", "f2"])),
        pd.Index([4, 5, 6]),
    ]
    rows = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False)
    assert digest(*columns) == hashlib.sha256(np.sort(rows).tobytes()).hexdigest()[:16]
    assert digest(*(column[::-1] for column in columns)) == digest(*columns)
