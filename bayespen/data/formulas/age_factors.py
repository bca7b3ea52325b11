"""The factors of a formula that depend on age: `bands(40, 60)`, `slope(50)` and `after(column)`.

A column of a formula's matrix is the product of a part that belongs to the person and a part that
belongs to the age. Bands and slopes are the age's part. An exposure belongs to the person, who
passes through phases: each phase is a set of exposures that have started.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bayespen.arrays import Floats
from bayespen.data.table.values import key_of
from bayespen.errors import listing


@dataclass(frozen=True)
class Bands:
    """A level for each band of age. A band holds the age at which it starts."""

    edges: tuple[float, ...]
    # The bands whose ratio is 1, by their labels or by an age inside them.
    fixed: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.edges or (np.diff([0, *self.edges]) <= 0).any():
            raise ValueError(
                "bands() takes the ages at which new bands start, in rising order and above 0, as "
                "in bands(40, 60)."
            )
        if len(self.fixed_levels) == len(self.labels):
            raise ValueError("bands() cannot fix every band, since nothing would be left to fit.")

    @property
    def labels(self) -> tuple[str, ...]:
        """As papers print them: <40, 40-59 and 60+."""
        last_year = all(edge == round(edge) for edge in self.edges)
        inner = (f"{start:g}-{end - last_year:g}" for start, end in pairwise(self.edges))
        return f"<{self.edges[0]:g}", *inner, f"{self.edges[-1]:g}+"

    @property
    def fixed_levels(self) -> set[int]:
        """The positions of the fixed bands."""
        return set(map(self._level, self.fixed))

    def at(self, ages: Floats, level: int) -> Floats:
        """1 at the ages in this band."""
        return 1.0 * (np.searchsorted(self.edges, ages, side="right") == level)

    def _level(self, label: str) -> int:
        if key_of(label) in self.labels:
            return self.labels.index(key_of(label))
        try:
            return int(np.searchsorted(self.edges, float(label), side="right"))
        except ValueError:
            raise ValueError(
                f"bands() has no band {label!r} to fix. Its bands are {listing(self.labels, 20)}."
            ) from None


@dataclass(frozen=True)
class Slope:
    """Age less `origin`."""

    origin: float

    # Unlike bands, a slope changes at no particular age.
    edges = ()

    def at(self, ages: Floats, level: int) -> Floats:
        """The factor's value at each age."""
        return ages - self.origin


def started(name: str) -> str:
    """The variable that is 1 once the exposure in column `name` has started."""
    return f"after {name!r}"
