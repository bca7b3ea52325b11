"""The risk that a counsellor quotes: over the coming years, for someone who is unaffected now."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Bools, Floats
from bayespen.data.rates.life_table import LifeTable
from bayespen.data.table.frames import as_dataframe, is_table
from bayespen.data.table.roles import header_key
from bayespen.errors import check_choice, check_fraction, listing, merging_warnings, warn, working
from bayespen.results import pooling, runaways, tables
from bayespen.results.curves import WITHOUT_VARIANT
from bayespen.results.deaths import Deaths, FittedDeaths
from bayespen.results.estimates import At, By, Estimates, Over
from bayespen.results.outlook import Member, Mortality, Outlook
from bayespen.results.spread import DrawnSpread, Spread
from bayespen.results.support import Followed
from bayespen.results.uncertainty import one_draw


@merging_warnings()
@working("Computing the risks")
def absolute_risk(
    fit: Estimates,
    ages: ArrayLike,
    horizon: ArrayLike | None = None,
    by: By = None,
    at: At = None,
    ci_prob: float = 0.95,
    *,
    until: ArrayLike | None = None,
    carrier_prob: float | Mapping[str, float] | None = None,
    death: pd.DataFrame | Literal["data"] | None = None,
    over: Over = None,
    new_levels: bool = False,
) -> pd.DataFrame:
    """The risk of onset in the coming years, for someone who is unaffected now.

    With S for staying unaffected and D for staying alive, it is ∫ D(t) dF(t) / (D(a) S(a)) from the
    present age a. Death strikes every genotype alike, unless a `Cohort` has fitted its hazard.

    Parameters
    ----------
    ages
        The person's present age.
    horizon
        How many years ahead to look: one span or several. The default is 10.
    by, at, ci_prob, over, new_levels
        As for `risk`. They may also name a covariate that only the life table has.
    until
        The ages to look ahead to, in place of `horizon`.
    carrier_prob
        For someone untested: their probability at birth of being a carrier, or a mapping from
        each of the fit's groups to its probability. Having stayed unaffected updates it.
    death
        None gives the risk if nobody died first. A life table has the columns `age` and `rate`
        (or `rate_per_100000`, or `probability`), and may be split by others, such as sex.
        "data" uses the study's own deaths, at the levels that `by` and `at` fix, and adds their
        sampling error.

    Returns
    -------
    DataFrame
        The columns of `risk`, with `until` and `competing_death`. For someone untested, `group`
        is "untested" and `carrier_prob_now` is the updated probability.

    Examples
    --------
    >>> import bayespen as bp, pandas as pd
    >>> fit = bp.KinCohort(bp.simulate(random_seed=1).data).fit_reference(bootstrap=0)
    >>> life_table = pd.DataFrame({"age": ["0-59", "60-74", "75+"], "rate": [0.002, 0.02, 0.07]})
    >>> table = fit.absolute_risk(60, [10, 20], carrier_prob=0.5, death=life_table)
    >>> table[["until", "estimate", "carrier_prob_now"]].round(3)
       until  estimate  carrier_prob_now
    0   70.0     0.035             0.486
    1   80.0     0.076             0.486
    """
    check_fraction("ci_prob", ci_prob)
    start, end = _spans(ages, horizon, until)
    mortality, source = _mortality(fit, death, by, at)
    if isinstance(mortality, LifeTable):
        mortality.check_ages(fit.curves.last_age)
    people = {group: {group: 1.0} for group in fit.curves.groups}
    if carrier_prob is not None:
        people = {"untested": _genotype_shares(carrier_prob, fit.curves.groups)}

    parts, asked = [], []
    for person, shares in people.items():
        for labels, members in populations(fit, shares, by, at, over, mortality, new_levels):
            behind = people_behind(fit, members)
            asked.append(inside := supported_spans(fit, start, end, behind, shares))
            rows = np.full((len(start), len(tables.STATISTICS) + 1), np.nan)
            spread = None
            if inside.any():
                outlook = Outlook(fit.curves, members, start[inside], end[inside], mortality)
                if isinstance(mortality, Deaths):
                    outlook = replace(outlook, mortality=mortality.among(outlook.profiles))
                spread = _spread(fit, outlook)
                rows[inside, :-1] = tables.statistics(spread, ci_prob)
                if len(shares) == 1:
                    rows[inside, :-1] = fit._counted(
                        rows[inside, :-1], "probability", end[inside], behind, ci_prob
                    )
                elif fit._limits_collapse(behind):
                    rows[:, 1:-1] = np.nan
                if carrier_prob is not None:
                    now = fit._spread(outlook.carrier_share, "probability", outlook.start)
                    rows[inside, -1] = now.estimate
            names = [*tables.STATISTICS, "carrier_prob_now"]
            columns: dict[str, Any] = dict(zip(names, rows.T, strict=True))
            if carrier_prob is None:
                del columns["carrier_prob_now"]
            columns["conditional_on"] = [_condition(fit, age, death is not None) for age in start]
            columns = {"age": start, "until": end, **columns, "competing_death": source}
            columns |= runaways.cautions(runaways.marked(inside, spread))
            parts.append(fit._rows(person, labels, columns))
    table = pd.concat(parts, ignore_index=True)
    undefined = np.concatenate(asked) & ~(table["estimate"] >= 0)
    if undefined.any():
        warn(
            f"From age {listing(table.loc[undefined, 'age'].unique())} the fitted risk curve "
            "falls, or leaves nobody unaffected, so the result is no probability. Fit a smooth "
            "or monotone curve."
        )
    return fit._labelled(table)


def populations(
    fit: Estimates,
    shares: Mapping[str, float],
    by: By = None,
    at: At = None,
    over: Over = None,
    mortality: Mortality = None,
    new_levels: bool = False,
) -> list[tuple[dict[str, object], list[Member]]]:
    """For each level of `by`: its labels, and its members by genotype and life-table row."""
    if new_levels or pooling.pooled_variables(fit.curves):
        return [
            (labels | added, members)
            for split, fixed, added in pooling.requests(fit.curves, by, at, new_levels)
            for labels, members in _populations(fit, shares, split, fixed, over, mortality)
        ]
    return _populations(fit, shares, by, at, over, mortality)


def _populations(
    fit: Estimates, shares: Mapping[str, float], by: By, at: At, over: Over, mortality: Mortality
) -> list[tuple[dict[str, object], list[Member]]]:
    table = mortality if isinstance(mortality, LifeTable) else None
    modelled = fit._strata(next(iter(shares)), None, None, None)[0].profiles.columns
    tabled = {header_key(name): table.levels[name] for name in table.by} if table else {}
    if isinstance(mortality, Deaths):
        tabled = {header_key(name): pd.Series(levels) for name, levels in mortality.splits.items()}
    at = dict(at) if isinstance(at, pd.Series) else at
    outside = set(tabled) - set(map(header_key, modelled))
    by = [by] if isinstance(by, str) else list(by or [])
    fixed = {name: level for name, level in (at or {}).items() if header_key(name) in outside}
    varied = {name: tabled[header_key(name)].unique() for name in by if header_key(name) in outside}
    varied |= {name: fixed[name] for name in fixed if pd.api.types.is_list_like(fixed[name])}
    by = [name for name in by if name not in varied]
    at = {name: level for name, level in (at or {}).items() if name not in fixed}

    fit._warn_if_mixed(by or None, at or None, over)
    found = []
    strata_by_group = [fit._strata(group, by or None, at or None, over) for group in shares]
    for strata, levels in product(zip(*strata_by_group, strict=True), product(*varied.values())):
        labels = dict(zip(varied, levels, strict=True))
        members = []
        for (group, share), stratum in zip(shares.items(), strata, strict=True):
            profiles = stratum.profiles.assign(**{**fixed, **labels})
            rows = table.rows_of(profiles) if table else np.zeros(len(profiles))
            for row in np.unique(rows[stratum.weights > 0]):
                weights = stratum.weights[rows == row]
                total = weights.sum()
                members.append(Member(group, share * total, profiles[rows == row], weights / total))
        found.append(({**strata[0].labels, **labels}, members))
    return found


def people_behind(fit: Estimates, members: list[Member]) -> list[Followed]:
    """Those on whom the curves of a population rest."""
    groups = {member.group for member in members if member.share}
    return fit.support.behind(groups, pd.concat([member.profiles for member in members]))


def supported_spans(
    fit: Estimates, start: Floats, end: Floats, behind: Sequence[Followed], groups: Iterable[str]
) -> Bools:
    """Mark the spans whose two ends the data support, and warn about the others."""
    ends = np.unique([start, end])
    firsts, lasts = zip(*(fit.curves.ages_for(group, "risk") for group in groups), strict=True)
    supported = ends[tables.supported_ages(ends, max(firsts), min(lasts), behind)]
    return np.isin(start, supported) & np.isin(end, supported)


def _spread(fit: Estimates, outlook: Outlook) -> Spread:
    spread = fit._spread_for(outlook.profiles, outlook.risk, "probability", outlook.grid)
    deaths = outlook.mortality
    if not isinstance(deaths, Deaths | FittedDeaths) or not len(draws := spread.draws()):
        return spread
    # The likelihoods of onset and of death factorise, so their errors are independent. They
    # combine as factors on −log(1 − risk), which keeps every draw a probability.
    given_death = partial(outlook.risk, one_draw(fit.parameters))
    if isinstance(deaths, Deaths):
        varied, centre = given_death({"hazards": deaths.hazards(len(draws))}), given_death()
    else:
        other = deaths.uncertainty.spread(
            given_death, deaths.parameters, "probability", outlook.grid
        )
        if not len(other.draws()):
            return spread
        # Normal draws of both kinds come from one stream, so one of them is turned round.
        varied, centre = np.resize(other.draws()[::-1], draws.shape), other.estimate
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = np.log1p(-varied) / np.log1p(-centre)
    factor = np.where(np.isfinite(factor), factor, 1.0)
    rule = spread.rule if isinstance(spread, DrawnSpread) else "linear"
    draws = 1 - (1 - draws) ** factor
    return DrawnSpread(spread.estimate, draws, "probability", rule, arbitrary=spread.arbitrary)


def _spans(ages: ArrayLike, horizon: ArrayLike | None, until: ArrayLike | None) -> Floats:
    """Every pair of a present and a later age: (2, pairs)."""
    if horizon is not None and until is not None:
        raise ValueError("Give horizon, the years ahead, or until, the ages to reach; not both.")
    now = tables.check_ages(ages)[:, None]
    if until is None:
        later: Floats = now + tables.check_ages(10 if horizon is None else horizon, "horizon")
    else:
        later = tables.check_ages(until, "until")[None]
    now, later = np.broadcast_arrays(now, later)
    ahead = later > now
    if not ahead.any(axis=1).all():
        raise ValueError(
            f"Nothing lies ahead of age {listing(now[~ahead.any(axis=1), 0])}: "
            "horizon must be above 0, and until must be above the present age."
        )
    return np.array([now[ahead], later[ahead]])


def _mortality(fit: Estimates, death: object, by: By, at: At) -> tuple[Mortality, str]:
    if death is None:
        return None, "ignored"
    if is_table(death):
        modelled = fit._strata(fit.curves.groups[0], None, None, None)[0].profiles
        named = [by] if isinstance(by, str) else list(by or [])
        known = [*modelled, *named, *(() if at is None else at.keys())]
        table = as_dataframe(death, "death")
        return LifeTable.from_frame(table, known=known, events="death"), "life table"
    if not isinstance(death, str) or death != "data":
        raise ValueError(f"death must be a life table as a DataFrame, or 'data', not {death!r}.")
    if fit.deaths is None or (isinstance(fit.deaths, Deaths) and not len(fit.deaths.ages)):
        raise ValueError(
            "This fit's data record no deaths before onset. Give a life table as death=, or fit "
            "a KinCohort or a Cohort with a `died` column."
        )
    return fit.deaths, "deaths in the data"


def _genotype_shares(
    prob: float | Mapping[str, float], groups: tuple[str, ...]
) -> dict[str, float]:
    if set(groups).isdisjoint(WITHOUT_VARIANT):
        raise ValueError("This fit has no carriers and non-carriers, so leave out carrier_prob.")
    if not isinstance(prob, Mapping):
        if len(groups) != 2:
            raise ValueError(f"Give carrier_prob as a mapping from {listing(groups)} to shares.")
        if not isinstance(prob, int | float | np.number):
            raise ValueError(f"carrier_prob must be one number between 0 and 1, not {prob!r}.")
        prob = {group: 1 - prob if group in WITHOUT_VARIANT else prob for group in groups}
    for group in prob:
        check_choice("a group in carrier_prob", group, groups)
    if not all(0 <= share <= 1 for share in prob.values()) or abs(sum(prob.values()) - 1) > 1e-6:
        raise ValueError(f"carrier_prob must give shares from 0 to 1 that sum to 1, not {prob}.")
    return {group: float(share) for group, share in prob.items()}


def other_conditions(fit: Estimates) -> str:
    """What a fit's risks are conditional on, such as a sex, beyond being unaffected earlier."""
    other = re.sub(r"( and |[,;] )?unaffected at [\d.e+]+", "", fit.curves.conditional_on)
    return re.sub(r"^( and |[,;] )", "", other)


def _condition(fit: Estimates, age: float, alive: bool) -> str:
    now = f"{'alive and ' if alive else ''}unaffected at {age:g}"
    return "; ".join(filter(None, [now, other_conditions(fit)]))
