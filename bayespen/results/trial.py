"""The size of a prevention trial in unaffected carriers (Lee 2017, Table 5)."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.data.table.frames import as_dataframe, is_table
from bayespen.errors import check_choice, check_fraction, listing, warn
from bayespen.results import runaways, tables
from bayespen.results.absolute_risk import (
    other_conditions,
    people_behind,
    populations,
    supported_spans,
)
from bayespen.results.estimates import At, Over
from bayespen.results.fit import Fit
from bayespen.results.outlook import Outlook
from bayespen.results.spread import NoSpread, Spread


def trial_size(
    fit: Fit | pd.DataFrame,
    ages: ArrayLike,
    horizon: float = 5,
    effect: float = 1.0,
    power: float = 0.8,
    alpha: float = 0.05,
    *,
    ci_prob: float = 0.95,
    at: At = None,
    over: Over = None,
    group: str = "carrier",
    reference: str = "noncarrier",
) -> pd.DataFrame:
    """How many unaffected carriers each arm of a prevention trial needs (Lee 2017, Table 5).

    The test compares two proportions, two-sided, with pooled variance under the null and no
    continuity correction. Nobody is taken to die or drop out.

    Parameters
    ----------
    fit
        A fit of carriers and non-carriers, or published risks as a DataFrame with the columns
        `group`, `age` and `estimate`, which must list every age and every age plus `horizon`.
    ages
        Ages at enrolment, one trial each.
    horizon
        The years of follow-up.
    effect
        The share of the carriers' excess risk that treatment removes: 1 leaves them with the
        non-carriers' risk.
    power, alpha
        The test's power and two-sided level.
    ci_prob
        The probability inside `n_lower` to `n_upper`.
    at, over
        The trial's population, as for `Fit.risk`.
    group, reference
        Who is enrolled, and whose risk a fully effective treatment would give them.

    Returns
    -------
    DataFrame
        `age`, `placebo_risk`, `treated_risk`, `n_per_arm`; its limits `n_lower` and `n_upper`,
        infinite where the fit allows that there is no excess risk; and `assurance`, the power
        of a trial of `n_per_arm` averaged over the fit's uncertainty.

    Examples
    --------
    >>> import bayespen as bp, pandas as pd
    >>> risks = pd.DataFrame({"group": ["carrier"] * 2 + ["noncarrier"] * 2,
    ...                       "age": [65, 70] * 2, "estimate": [0, 0.060, 0, 0.025]})
    >>> int(bp.trial_size(risks, 65)["n_per_arm"][0])
    521
    """
    for name, value in {"power": power, "alpha": alpha, "ci_prob": ci_prob}.items():
        check_fraction(name, value)
    if power <= alpha:
        raise ValueError(f"power must be above alpha, but they are {power} and {alpha}.")
    if not isinstance(effect, int | float | np.number) or not 0 < effect <= 1:
        raise ValueError(f"effect must be a share above 0 and at most 1, not {effect!r}.")
    years = tables.check_ages(horizon, "horizon")
    if len(years) != 1 or years[0] == 0:
        raise ValueError(f"horizon must be one number of years above 0, not {horizon!r}.")
    start = tables.check_ages(ages)
    end = start + years[0]

    if is_table(fit):
        inside = np.ones(len(start), dtype=bool)
        risks = [
            _published(as_dataframe(fit, "fit"), name, start, end) for name in (group, reference)
        ]
        spread: Spread = NoSpread(np.concatenate(risks))
    elif isinstance(fit, Fit):
        inside, spread = _fitted(fit, (group, reference), start, end, at, over)
    else:
        raise ValueError(f"trial_size needs a fit, such as model.sample(), not {type(fit)}.")

    placebo, treated = _arms(spread.estimate, effect)
    size = _size(placebo, treated, power, alpha)
    if np.isinf(size).any():
        warn(
            f"The estimated risk of {group!r} is not above that of {reference!r} after age "
            f"{listing(start[inside][np.isinf(size)])}, so no trial is large enough there."
        )
    columns = ["placebo_risk", "treated_risk", "n_per_arm", "n_lower", "n_upper", "assurance"]
    rows = np.full((len(start), len(columns)), np.nan)
    rows[inside, :3] = np.column_stack([placebo, treated, size])
    if len(draws := spread.draws()):
        arms = _arms(draws, effect)
        tails = [(1 - ci_prob) / 2, (1 + ci_prob) / 2]
        limits = np.quantile(_size(*arms, power, alpha), tails, axis=0, method="inverted_cdf")
        chance = _power(*arms, np.where(np.isfinite(size), size, np.nan), alpha)
        rows[inside, 3:] = np.column_stack([*limits, chance.mean(axis=0)])
    rows[np.isnan(rows[:, 0])] = np.nan
    table = pd.DataFrame({"age": start, **dict(zip(columns, rows.T, strict=True))})
    if isinstance(fit, Fit) and (given := other_conditions(fit)):
        table["conditional_on"] = given
    return table


def _fitted(
    fit: Fit, groups: tuple[str, str], start: Floats, end: Floats, at: At, over: Over
) -> tuple[Bools, Spread]:
    """The supported trials, and both groups' risks in one vector, so that draws stay paired."""
    if len(parts := fit._parts()) > 1:
        raise ValueError(
            f"A trial has one outcome. Pass fit.disease(name), with one of {listing(parts)}."
        )
    if len(fit.curves.groups) < 2:
        raise ValueError("A trial size needs a fit of carriers and non-carriers; this has neither.")
    check_choice("group", groups[0], fit.curves.groups)
    check_choice("reference", groups[1], fit.curves.groups)
    found = [populations(fit, {name: 1.0}, None, at, over) for name in groups]
    if len(found[0]) > 1:
        raise ValueError("A trial has one population, so give one value for each covariate in at.")
    arms = [each[0][1] for each in found]
    behind = people_behind(fit, arms[0] + arms[1])
    inside = supported_spans(fit, start, end, behind, groups)
    if not inside.any():
        return inside, NoSpread(np.empty(0))
    outlooks = [Outlook(fit.curves, members, start[inside], end[inside]) for members in arms]

    def both(parameters: Parameters) -> Floats:
        return np.hstack([outlook.risk(parameters) for outlook in outlooks])

    spread = fit._spread_for(outlooks[0].profiles, both, "probability", outlooks[0].grid)
    if spread.arbitrary is not None:
        runaways.warn_of_blanks()
        lost = np.tile(np.logical_or(*np.split(spread.arbitrary, 2)), 2)
        spread = replace(spread, estimate=np.where(lost, np.nan, spread.estimate))
    return inside, NoSpread(spread.estimate) if fit._limits_collapse(behind) else spread


def _published(risks: pd.DataFrame, group: str, start: Floats, end: Floats) -> Floats:
    if not {"group", "age", "estimate"} <= set(risks.columns):
        raise ValueError("A table of risks needs the columns 'group', 'age' and 'estimate'.")
    curve = risks[risks["group"] == group].set_index("age")["estimate"]
    needed = np.union1d(start, end)
    if curve.index.has_duplicates or not curve.reindex(needed).between(0, 1).all():
        raise ValueError(
            f"The table must give {group!r} one risk between 0 and 1 at each of the ages "
            f"{listing(needed)}."
        )
    before, after = curve.reindex(start).to_numpy(), curve.reindex(end).to_numpy()
    if (after < before).any() or (before == 1).any():
        raise ValueError(f"The risk of {group!r} must rise with age, from below 1.")
    return (after - before) / (1 - before)


def _arms(risks: Floats, effect: float) -> tuple[Floats, Floats]:
    placebo, untouched = np.split(risks, 2, axis=-1)
    return placebo, placebo + effect * (untouched - placebo)


def _deviations(placebo: Floats, treated: Floats) -> tuple[Floats, Floats]:
    """The SD of the difference between two people, under the null and under the alternative."""
    pooled = (placebo + treated) / 2
    apart = placebo * (1 - placebo) + treated * (1 - treated)
    return np.sqrt(2 * pooled * (1 - pooled)), np.sqrt(apart)


def _size(placebo: Floats, treated: Floats, power: float, alpha: float) -> Floats:
    null, alternative = _deviations(placebo, treated)
    reach = ndtri(1 - alpha / 2) * null + ndtri(power) * alternative
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(placebo <= treated, np.inf, np.ceil((reach / (placebo - treated)) ** 2))


def _power(placebo: Floats, treated: Floats, size: Floats, alpha: float) -> Floats:
    """The chance of a significant result in favour of the treatment."""
    null, alternative = _deviations(placebo, treated)
    margin = np.sqrt(size) * (placebo - treated) - ndtri(1 - alpha / 2) * null
    with np.errstate(divide="ignore", invalid="ignore"):
        # A trial in which nobody has an onset shows nothing.
        return np.where(margin == 0, 0.5 * (alternative > 0), ndtr(margin / alternative))
