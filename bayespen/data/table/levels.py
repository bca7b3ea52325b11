"""Which spellings of a covariate's levels are one level."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Ints
from bayespen.data.table.values import SEXES, YES_NO

_SEXES = SEXES | dict.fromkeys(["w", "women", "girl", "fem"], "F") | {"men": "M", "boy": "M"}
_YES_NO = YES_NO | {"0": 0.0, "1": 1.0}
# Punctuation that does not distinguish levels. That of ER-, <5, 1.5 and 1-2 does.
_IDLE = re.compile(r"(?<!\d)[\s_,'’]|[\s_,'’](?!\d)|\.(?!\d)|(?<=[^\W\d_])[-–](?=\w)")


def level_keys(levels: Iterable[str]) -> list[object]:
    """Keys that are equal for non-smoker and Non smoker, for F and female, and for Y and yes."""
    keys = [_IDLE.sub("", level.casefold()) or level for level in levels]
    for words, others in (
        (_SEXES, {"u", "other", "intersex", "nonbinary"}),
        (_YES_NO, {"dontknow"}),
    ):
        if set(keys) <= {*words, *others}:
            return [words.get(key, key) for key in keys]
    # Among other levels, a letter alone could stand for anything.
    both = {"male", "female"} <= set(keys)
    return [_SEXES.get(key, key) if both else key for key in keys]


def merge_levels(index: Ints, levels: Any) -> tuple[pd.Categorical, list[list[str]]]:
    """The column with one spelling of each level, and the sets that were merged, kept one first."""
    level, keys = pd.factorize(np.array(level_keys(levels), dtype=object))
    merged: list[list[str]] = []
    if len(keys) < len(levels):
        counts = np.bincount(index + 1, minlength=len(levels) + 1)[1:]
        # Initials or words throughout, whichever is commoner, so that F does not meet Male.
        initial = np.array([len(text) == 1 for text in levels])
        usual = initial == (counts[initial].sum() >= counts[~initial].sum())
        spellings: list[list[str]] = [[] for _ in keys]
        for at in np.lexsort((-counts, ~usual)):
            spellings[level[at]].append(levels[at])
        # The order is that of the spellings that stay, as if the others had never been typed.
        order = np.argsort([list(levels).index(spelt[0]) for spelt in spellings])
        index, levels = (
            np.append(np.argsort(order)[level], -1)[index],
            [spellings[at][0] for at in order],
        )
        merged = [spelt for spelt in spellings if len(spelt) > 1]
    column = pd.Categorical.from_codes(index, pd.Index(levels, dtype=object), validate=False)
    return column, merged
