"""The numbers at risk that papers print under a curve."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Bools, Floats
from bayespen.data.formulas.strata import Stratum
from bayespen.data.table.roles import header_key
from bayespen.results import axes, tables
from bayespen.results.census import Census
from bayespen.results.display import round_ages
from bayespen.results.estimates import At, By, Estimates
from bayespen.results.grids import levels_of
from bayespen.results.uncertainty import one_draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def at_risk(fit: Estimates, ages: ArrayLike, by: By = None, at: At = None) -> pd.DataFrame:
    """How many people in each group had entered, and were known to be unaffected, before each age.

    Someone whose genotype is unknown is shared among the groups by their probability, updated for
    having stayed unaffected to that age. People are counted once, whatever their sampling weight.

    Parameters
    ----------
    ages
        Round ages: whole years, if ages are in years.
    by, at
        Covariates with levels, as for `risk`. Only the people who have those levels are counted.

    Returns
    -------
    DataFrame
        `group`, any `by` columns, `age`, `at_risk`, and `expected`, which is true where unknown
        genotypes make the number an expectation.

    Examples
    --------
    >>> import bayespen as bp
    >>> fit = bp.KinCohort(bp.simulate(random_seed=1).data).fit_reference(bootstrap=0)
    >>> fit.at_risk([0, 70]).round()
            group   age  at_risk  expected
    0     carrier   0.0    392.0      True
    1     carrier  70.0    148.0      True
    2  noncarrier   0.0   1838.0      True
    3  noncarrier  70.0    733.0      True
    """
    census, asked = fit.support.census, tables.check_ages(ages)
    if census is None:
        raise ValueError(
            "This fit has no numbers at risk. A study of cases alone or of cases and controls "
            "follows nobody forward, a prior has no data, and an older saved fit must be refitted."
        )
    strata = fit._strata(fit.curves.groups[0], by, at, None)
    named = set(map(header_key, () if at is None else at.keys()))
    fixed = [n for n in strata[0].profiles if n in strata[0].labels or header_key(n) in named]
    counts = census.at(asked, fixed)
    uncertain = (census.shares.max(axis=1) < 1)[:, None] & (counts > 0)
    shares = _shares_among_unaffected(fit, census, asked)
    parts = []
    for place, group in sorted(enumerate(census.groups), key=lambda pair: _rank(fit, pair[1])):
        for stratum in strata:
            members = _members(census, stratum, fixed)
            columns = {"age": asked, "at_risk": (counts * shares[place])[members].sum(axis=0)}
            columns["expected"] = uncertain[members & (census.shares[:, place] > 0)].any(axis=0)
            parts.append(fit._rows(group, stratum.labels, columns))
    return pd.concat(parts, ignore_index=True)


def draw_at_risk(
    ax: "Axes",
    curves: Sequence[tuple[Estimates, pd.DataFrame, str, str]],
    ages: bool | ArrayLike,
    by: By,
    at: At,
) -> None:
    """Write the numbers under the axis for each curve: its fit, its rows, its name, its colour."""

    def counted(ticks: Floats) -> list[pd.DataFrame]:
        found = []
        for fit, rows, _, _ in curves:
            table = at_risk(fit, ticks, by, at)
            labels = {"group": rows["group"].iloc[0], **levels_of(rows)}
            found.append(table[(table[list(labels)] == pd.Series(labels)).all(axis=1)])
        return found

    ticks = _round_ticks(ax) if ages is True else tables.check_ages(ages, "at_risk")
    counts = counted(ticks)
    if not any(map(len, counts)):
        return
    digits = len(f"{pd.concat(counts)['at_risk'].max():,.0f}") + 1
    # Of the default ages, leave out as many as keeps the numbers apart at a readable size.
    every = 1
    while ages is True and axes.text_room(ax, list(ticks[::every])) < 7.5 * digits:
        every += 1
    ticks, lines = ticks[::every], []
    for (_, _, name, colour), table in zip(curves, counts, strict=True):
        texts = [f"{n:,.0f}" if n == 0 or n >= 0.5 else "<1" for n in table["at_risk"][::every]]
        lines += [(name, colour, dict(zip(ticks, texts, strict=True)))] if texts else []
    expected = any(table["expected"].any() for table in counts)
    ax.set_xticks(ticks)
    axes.write_under(ax, [("Expected at risk" if expected else "At risk", "black", {}), *lines])


def _round_ticks(ax: "Axes") -> Floats:
    first, last = ax.get_xlim()
    ages = round_ages(first, last)
    if len(ages) < 2:
        return ages
    step = (ages[1] - ages[0]) * (2 if len(ages) > 10 else 1)
    return np.round(step * np.arange(np.ceil(first / step), np.floor(last / step) + 1), 12)


def _rank(fit: Estimates, group: str) -> int:
    return fit.curves.groups.index(group) if group in fit.curves.groups else 0


def _members(census: Census, stratum: Stratum, fixed: list[str]) -> Bools:
    return (census.levels[fixed] == stratum.profiles[fixed].iloc[0]).all(axis=1).to_numpy(bool)


def _shares_among_unaffected(fit: Estimates, census: Census, ages: Floats) -> Floats:
    """Groups by classes by ages, from Bayes' rule at the point estimate."""
    shares = census.shares.T[:, :, None] * np.ones(len(ages))
    read, estimate = np.clip(ages, *fit.curves.ages_of("risk")), one_draw(fit.parameters)
    # Those at risk at an age include those with their onset at it.
    read = np.maximum(np.nextafter(read, 0), fit.curves.first_age)
    known = census.levels.to_dict("index")
    for row in np.flatnonzero(census.shares.max(axis=1) < 1):
        for place, group in enumerate(census.groups):
            (stratum,) = fit._strata(group, None, known[row] if fit.curves.covariates else {}, None)
            risk = fit.curves.mean_risk(estimate, read, group, stratum.profiles, stratum.weights)
            shares[place, row] *= np.maximum(1 - risk[0] * (ages > 0), 1e-12)
    return shares / shares.sum(axis=0)
