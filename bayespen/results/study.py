"""A simulated study together with the truth behind it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Floats
from bayespen.results.tables import check_ages

# From ages, and any covariates fixed by keyword, to one curve per group.
TrueCurves = Callable[..., Mapping[str, Floats]]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Simulated data that carry their true curves.

    Attributes
    ----------
    data : DataFrame
        The study, with the column names that its model looks for.
    description : str
        What was simulated.
    parameters : dict
        The true values of terms, under the names that a fit's summary gives them.

    Examples
    --------
    >>> import bayespen as bp
    >>> study = bp.simulate(random_seed=1)
    >>> study.risk(80).round(3)
            group   age  truth
    0     carrier  80.0  0.257
    1  noncarrier  80.0  0.102
    """

    data: pd.DataFrame
    description: str
    true_risk: TrueCurves
    true_hazard: TrueCurves | None = None
    parameters: dict[str, float] = field(default_factory=dict)

    def risk(self, ages: ArrayLike, at: Mapping[str, object] | None = None) -> pd.DataFrame:
        """The true risk, in the order of `Fit.risk`'s rows: `group`, `age` and `truth`."""
        return _table(self.true_risk, ages, at)

    def hazard(self, ages: ArrayLike, at: Mapping[str, object] | None = None) -> pd.DataFrame:
        """The true hazard, laid out as `risk`."""
        if self.true_hazard is None:
            raise ValueError("This study carries its true risk only. Use risk().")
        return _table(self.true_hazard, ages, at)

    def __repr__(self) -> str:
        columns = ", ".join(map(str, self.data.columns))
        return f"Simulated study: {self.description}\n.data has {len(self.data):,} rows: {columns}"


def _table(curves: TrueCurves, ages: ArrayLike, at: Mapping[str, object] | None) -> pd.DataFrame:
    checked = check_ages(ages)
    try:
        by_group = curves(checked, **(at or {}))
    except TypeError as error:
        raise ValueError(f"This study's truth cannot be given at {at!r}: {error}") from None
    parts = [
        pd.DataFrame({"group": group, "age": checked, "truth": values})
        for group, values in by_group.items()
    ]
    return pd.concat(parts, ignore_index=True)
