"""Cells that remember how a file wrote them, so that `codes` can still say what they mean.

A reader must give NaN for `-` among numbers, and a label for a labelled code, before anyone has
said what the column is for. What the file held travels inside the cell, where filtering, sorting
and concatenating cannot lose it: in the spare bits of the NaN, as with haven's `tagged_na`, or as
an attribute of the label.
"""

import zlib

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints
from bayespen.data.table.values import MISSING_AMONG_NUMBERS, text_of

_QUIET_NAN, _MARK, _CODE = 0x7FF8 << 48, 1 << 32, 2 << 32
_TAGS = {key: _MARK | zlib.crc32(key.encode()) for key in MISSING_AMONG_NUMBERS if key}
_MARKS = {tag: key for key, tag in _TAGS.items()}


class Label(str):
    """A value label, with the number that it stands for."""

    code: float

    @classmethod
    def of(cls, text: str, code: float) -> "Label":
        label = cls(text)
        label.code = code
        return label


def blanks_for_marks(keys: list[str]) -> Floats:
    """NaNs that remember marks such as `-` and `na`."""
    return np.array([_QUIET_NAN | _TAGS.get(key, 0) for key in keys], dtype=np.int64).view(float)


def blanks_for_codes(codes: Floats) -> Floats:
    """NaNs that remember the numbers that a file declares to be missing."""
    bits = codes.astype(np.float32).view(np.uint32).astype(np.int64)
    return (bits | _QUIET_NAN | _CODE).view(float)


def remembered(blanks: pd.Series) -> tuple[Ints, list[str]]:
    """Each blank's index into the distinct things that stood there, with "" for nothing.

    Examples
    --------
    >>> cells = [*blanks_for_marks(["-"]), np.nan, *blanks_for_codes(np.array([99.0]))]
    >>> index, texts = remembered(pd.Series(cells))
    >>> [texts[at] for at in index]
    ['-', '', '99']
    """
    numbers = np.full(len(blanks), np.nan)
    if blanks.dtype == np.float64:
        numbers = blanks.to_numpy()
    elif blanks.dtype == object:
        numbers[:] = [cell if isinstance(cell, float) else np.nan for cell in blanks]
    tags, index = np.unique(numbers.view(np.int64) & (2**51 - 1), return_inverse=True)
    codes = tags.astype(np.uint32).view(np.float32)
    texts = [
        text_of(float(str(code))) if tag >> 32 == _CODE >> 32 else _MARKS.get(tag, "")
        for tag, code in zip(tags.tolist(), codes, strict=True)
    ]
    return index, texts
