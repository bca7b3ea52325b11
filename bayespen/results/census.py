"""How many people were at risk at round ages, by their covariates and genotype probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints, distinct_rows
from bayespen.data.table.follow_up import FollowUp
from bayespen.errors import listing
from bayespen.storable import storable

_MOST_AGES, _MOST_CELLS = 300, 200
# People whose genotype probabilities agree to this many parts are counted together.
_PARTS = 10


@storable("census")
@dataclass(frozen=True, eq=False)
class Census:
    """One row for each class of people, who share `levels` and, nearly, `shares`."""

    groups: tuple[str, ...]
    levels: pd.DataFrame
    # Classes by groups: the mean probability at birth of being in the group.
    shares: Floats
    # Classes by the ages 0, step, 2·step and so on.
    counts: Ints
    step: float

    @classmethod
    def build(
        cls,
        follow_up: FollowUp,
        shares: dict[str, Floats],
        profiles: pd.DataFrame | None = None,
        profile: Ints | None = None,
    ) -> "Census":
        """Count rows on (entry, lower]. `profile` places each among the discrete `profiles`."""
        if profiles is None or profile is None:
            profiles, profile = pd.DataFrame(index=[0]), np.zeros(len(follow_up), dtype=int)
        profiles, cell = _cells(profiles)
        # Certain members and non-members get classes of their own, so their counts stay exact.
        keys = [(np.ceil(share * _PARTS) + (share == 1)).astype(int) for share in shares.values()]
        example, of_row = distinct_rows(cell[profile], *keys)
        sizes = np.bincount(of_row)
        means = np.column_stack([np.bincount(of_row, share) / sizes for share in shares.values()])

        oldest = follow_up.lower.max() or 1.0
        step = 10 ** np.ceil(np.log10(oldest / _MOST_AGES))
        width = int(_position(np.asarray(oldest), step)) + 2

        def tally(position: Ints) -> Ints:
            flat = np.bincount(of_row * width + position, minlength=len(example) * width)
            return flat.reshape(-1, width)

        joined = np.where(follow_up.entry > 0, _position(follow_up.entry, step) + 1, 0)
        change = tally(joined) - tally(_position(follow_up.lower, step) + 1)
        levels = profiles.iloc[profile[example]].reset_index(drop=True)
        return cls(tuple(shares), levels, means, change.cumsum(axis=1, dtype=np.int32), float(step))

    def at(self, ages: Floats, variables: Sequence[str]) -> Ints:
        """Classes by ages, once it is sure that the counts can be split by `variables`."""
        if absent := [name for name in variables if name not in self.levels]:
            raise ValueError(
                f"Numbers at risk cannot be split by {listing(absent)}. They are kept by "
                f"{listing(self.levels.columns) or 'no covariate'}: the formula's covariates "
                f"that have levels, up to {_MOST_CELLS} combinations."
            )
        position = _position(ages, self.step)
        if (between := ~np.isclose(position * self.step, ages)).any():
            raise ValueError(
                f"A fit keeps its numbers at risk at multiples of {self.step:g} only, so that it "
                f"holds nobody's exact age. Round {listing(ages[between])}."
            )
        return self.counts[:, np.minimum(position, self.counts.shape[1] - 1)]


def _position(ages: Floats, step: float) -> Ints:
    """The last multiple of `step` up to each age. 0.3 / 0.1 falls just short of 3."""
    return np.floor(ages / step + 1e-9).astype(int)


def _cells(profiles: pd.DataFrame) -> tuple[pd.DataFrame, Ints]:
    """The covariates to count by, without the finest if cells are too many; and each row's cell."""
    while len(profiles.columns):
        example, cell = distinct_rows(*(pd.factorize(profiles[name])[0] for name in profiles))
        if len(example) <= _MOST_CELLS:
            return profiles, cell
        profiles = profiles.drop(columns=profiles.nunique().idxmax())
    return profiles, np.zeros(len(profiles), dtype=int)
