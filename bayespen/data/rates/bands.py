"""Bands of ages or of birth years, as registries label them."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from bayespen.arrays import Floats
from bayespen.data.table.values import key_of

_N = r"(\d+(?:\.\d+)?)"
_NOISE = re.compile(r"\b(aged?s?|born|old)\b|y(ea)?rs?\b|\by(?=[_\d])|(?<=\d) ?y\b|[\s_]")
# Each pattern, and the first and last value of the band from its numbers. NaN is not stated.
_FORMS: dict[str, Callable[..., tuple[float, float]]] = {
    _N: lambda n: (n, np.nan),
    rf"\[?{_N}(?:[-–—]|to){_N}[\])]?|\[{_N},{_N}\)": lambda n, m: (n, m),
    rf"(?:<|lt|under|below|before|lessthan){_N}": lambda n: (0, n - 1),
    rf"(?:<=|≤|upto){_N}": lambda n: (0, n),
    rf"(?:>|over|above|after){_N}": lambda n: (n + 1, np.inf),
    rf"(?:>=|≥|ge){_N}|\[{_N},inf[\])]": lambda n: (n, np.inf),
    rf"{_N}(?:[-–+]|plus|(?:and|or|&)(?:over|older|above|more|later))": lambda n: (n, np.inf),
    r"(\d{3}0)s": lambda n: (n, n + 9),
}


def parse_bands(labels: Iterable[object]) -> tuple[Floats, Floats]:
    """Each band's start, NaN if unreadable, and the end that its label states, NaN for none.

    Examples
    --------
    >>> start, end = parse_bands(["<1 year", "01-04", "5", "85 and over"])
    >>> start.tolist(), end.tolist()
    ([0.0, 1.0, 5.0, 85.0], [0.0, 4.0, nan, inf])
    """
    keys = list(map(key_of, labels))
    bands = {key: _band(_NOISE.sub("", key)) for key in set(keys)}
    start, end = np.array([bands[key] for key in keys], dtype=float).reshape(-1, 2).T
    return start, end


def _band(text: str) -> tuple[float, float]:
    for pattern, band in _FORMS.items():
        if match := re.fullmatch(pattern, text):
            return band(*(float(number) for number in match.groups() if number))
    return np.nan, np.nan
