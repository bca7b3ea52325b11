"""Who was followed in each group that a table can show, and so what the data can say about it."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.data.formulas.covariates import Covariates
from bayespen.data.table.follow_up import FollowUp
from bayespen.data.table.values import text_of
from bayespen.errors import warn
from bayespen.results.census import Census
from bayespen.results.curves import WITHOUT_VARIANT
from bayespen.storable import storable

# The numbers still followed are kept at this many ages, and read at the next older one.
_KEPT_AGES = 25
# An interaction with more cells than this is judged by its covariates one at a time.
_MOST_CELLS = 200
# A group enters late if the sample has had this share of its onsets by then.
_EARLY_ONSETS = 0.1
# One group always ends first. Within this share of the oldest age, it ends with the sample.
_NEARLY_OLDEST = 0.95
# A limit this many times nearer to 0 than any count could put it marks a runaway estimate,
# which every resample repeats.
_COLLAPSED = 100


@storable("followed")
@dataclass(frozen=True, eq=False)
class Followed:
    """The members of one group who have the covariates `levels`.

    Numbers of people are effective ones: someone whose genotype is unknown counts as a fraction.
    """

    group: str
    levels: dict[str, Any]
    # The age at which they enter, if many onsets in the sample come before it; otherwise 0.
    first: float
    # Ages up to the last that they inform, and how many are followed to each.
    ages: Floats
    people: Floats
    onsets: float
    # The oldest age at which one was censored, or minus infinity if all are affected.
    last_unaffected: float
    # Whether their risk rests on their own onsets, and not on ratios shared with others.
    stands_alone: bool

    @property
    def last(self) -> float:
        """The oldest age that they inform."""
        return float(self.ages[-1]) if len(self.ages) else -np.inf

    @property
    def name(self) -> str:
        """For messages: `group 'carrier' with sex = M`."""
        levels = " and ".join(f"{name} = {text_of(level)}" for name, level in self.levels.items())
        who = "the sample" if self.group == "all" else f"group {self.group!r}"
        if levels and self.group == "all":
            return f"the group with {levels}"
        return f"{who} with {levels}" if levels else who

    def followed_to(self, ages: Floats) -> Floats:
        """At least this many are followed to each of `ages`, up to `last`."""
        return self.people[np.searchsorted(self.ages[:-1], ages)]


@storable("support")
@dataclass(frozen=True, eq=False)
class Support:
    """Each group as a whole, and at each level of the formula's discrete terms."""

    parts: tuple[Followed, ...] = ()
    first_onset: float = 0.0
    census: Census | None = None

    @classmethod
    def build(
        cls,
        follow_up: FollowUp,
        shares: dict[str, Floats] | None = None,
        covariates: Covariates | None = None,
        profile: Ints | None = None,
    ) -> "Support":
        """From each row's follow-up, probability of being in each group, and covariate profile."""
        affected = follow_up.affected
        end = np.where(affected, follow_up.upper, follow_up.lower)
        order = np.flatnonzero(affected | (end > follow_up.entry))
        order = order[np.argsort(end[order])]
        rows = _SortedFollowUp(follow_up.entry[order], end[order], affected[order])
        shares = shares or {"all": np.ones(len(end))}
        weights = {group: _information(share)[order] for group, share in shares.items()}
        onsets = rows.end[rows.affected]
        early = onsets[int(_EARLY_ONSETS * len(onsets))]
        terms = _discrete_terms(covariates) if covariates else {}
        only_with_a_gene = _only_with_a_gene(covariates, terms) if covariates else set()
        discrete = sorted({name for names in terms for name in names})
        profiles = covariates.profiles[discrete] if covariates and discrete else None
        parts = []
        for levels, members, by_group in _cells(terms, profiles, profile, order):
            cell = _SortedFollowUp(rows.entry[members], rows.end[members], rows.affected[members])
            alone = by_group or cell.affected.all() or not cell.affected.any()
            for group, weight in weights.items():
                if group in WITHOUT_VARIANT and tuple(levels) in only_with_a_gene:
                    continue
                # A group's follow-up ends when those left add up to less than half a person, on
                # a scale where the person most likely to belong to it counts as one.
                counts = cell.count(weight[members], weight.max() / 2, early, rows.end[-1])
                parts.append(Followed(group, levels, *counts, bool(alone)))
        return cls(
            tuple(parts), float(onsets[0]), Census.build(follow_up, shares, profiles, profile)
        )

    def without(self, group: str) -> "Support":
        """Leave a group unjudged, because its curve comes from a table."""
        return replace(self, parts=tuple(part for part in self.parts if part.group != group))

    def behind(self, groups: Collection[str], profiles: pd.DataFrame) -> list[Followed]:
        """The people on whom a curve of `groups` rests, if it is averaged over `profiles`."""
        names = {name for part in self.parts for name in part.levels}.intersection(profiles)
        columns = {name: profiles[name].to_numpy() for name in names}
        fixed = {name: values[0] for name, values in columns.items() if (values == values[0]).all()}
        return [p for p in self.parts if p.group in groups and p.levels.items() <= fixed.items()]


def warn_about_late_entry(behind: Sequence[Followed]) -> None:
    """A risk adds up the hazard from the start, also over ages when nobody in its group is seen."""
    if behind and (latest := max(behind, key=lambda part: part.first)).first:
        warn(
            f"Nobody informs the risk of {latest.name} before age {latest.first:g}, when others "
            "were already falling ill, so that part of it is extrapolated. absolute_risk("
            f"{latest.first:g}, until=...) gives the risk from that age on."
        )


def limits_from_counts(
    limits: Floats, ages: Floats, behind: Sequence[Followed], first_onset: float, ci_prob: float
) -> Floats:
    """Widen a risk's limits, (2, ages), to Clopper and Pearson's where none or all are affected.

    With no onsets among the n who are followed to an age, the risk can be as high as
    1 − (α/2)^(1/n); with n of n affected, as low as (α/2)^(1/n).
    """
    lower, upper = limits.copy()
    tail, reasons = (1 - ci_prob) / 2, []
    for part in behind:
        highest = 1 - tail ** (1 / part.followed_to(ages))
        if part.stands_alone and not part.onsets:
            none = np.isfinite(upper)
            reasons += [f"there are no onsets in {part.name}"] * bool(none.any())
        else:
            collapsed = part.stands_alone & (upper < highest / _COLLAPSED)
            none = collapsed & ((ages >= first_onset) | (upper == 0) & (ages > 0))
        lower[none], upper[none] = 0, np.maximum(upper, highest)[none]

        lowest = tail ** (1 / part.onsets) if part.onsets else 0.0
        everyone = part.stands_alone & (ages > part.last_unaffected) & (lower > lowest)
        everyone |= (part.last_unaffected < 0) & (ages >= part.last) & np.isfinite(lower)
        if everyone.any():
            reasons += [f"all are affected in {part.name}"] * (part.last_unaffected < 0)
            lower[everyone], upper[everyone] = np.minimum(lower, lowest)[everyone], 1
    if reasons:
        warn(
            "The interval of this risk is widened to what the counts allow (Clopper and "
            f"Pearson's), because {reasons[0]}."
        )
    return np.array([lower, upper])


def limits_collapse(behind: Sequence[Followed]) -> bool:
    """Whether some people behind a curve have no onsets, with a warning if so.

    Their estimate runs off to 0 in every resample, and no count bounds a hazard or its ratio.
    """
    for part in behind:
        if part.stands_alone and not part.onsets:
            warn(
                f"There are no onsets in {part.name}, so this result has no limits. risk() gives "
                "those that the counts allow, and sample() those of a posterior."
            )
            return True
    return False


@dataclass(frozen=True)
class _SortedFollowUp:
    """Follow-up, in the order of its end."""

    entry: Floats
    end: Floats
    affected: Bools

    def count(
        self, weight: Floats, least: float, early: float, oldest: float
    ) -> tuple[float, Floats, Floats, float, float]:
        """The fields of `Followed` from `first` to `last_unaffected`."""
        member = weight > 0
        end, affected, weight = self.end[member], self.affected[member], weight[member]
        left = np.cumsum(weight[::-1])[::-1]
        informed = np.count_nonzero(left >= least)
        if not informed:
            return 0.0, np.empty(0), np.empty(0), 0.0, -np.inf
        marks = np.linspace(left[0], left[informed - 1], _KEPT_AGES)
        ages = np.unique(end[np.minimum(np.searchsorted(-left, -marks), informed - 1)])
        people = left[np.searchsorted(end, ages)]
        entry, first = self.entry[member], 0.0
        if entry.any():
            order = np.argsort(entry)
            entered = np.append(0, np.cumsum(weight[order]))
            waiting = entered[-1] - entered[np.searchsorted(entry[order], ages, side="right")]
            people = np.maximum(people - waiting, least)
            first = float(entry[order][np.argmax(entered[1:] >= min(least, entered[-1]))])
        if _NEARLY_OLDEST * oldest <= ages[-1] < oldest:
            ages, people = np.append(ages, oldest), np.append(people, people[-1])
        last_unaffected = float(end[~affected].max(initial=-np.inf))
        return first * (first > early), ages, people, float(weight @ affected), last_unaffected


def _information(share: Floats) -> Floats:
    """How much each person says about a group, where a known member says 1.

    A mixture shows a group's risk only by contrast with the people least likely to be in it, and
    the variance of that contrast falls with the square of the difference in probability.
    """
    least = share.min()
    return ((share - least) / (1 - least)) ** 2 if least < share.max() else share**2


def _cells(
    terms: dict[Sequence[str], bool],
    profiles: pd.DataFrame | None,
    profile: Ints | None,
    order: Ints,
) -> Iterator[tuple[dict[str, Any], Ints | slice, bool]]:
    """Each cell's levels, its positions in `order`, and whether each group has its own term."""
    yield {}, slice(None), True
    if profiles is None or profile is None:
        return
    for names, by_group in terms.items():
        columns = {name: profiles[name].to_numpy() for name in names}
        example, cell = distinct_rows(*(pd.factorize(column)[0] for column in columns.values()))
        if len(example) > _MOST_CELLS:
            continue
        of_row = cell.astype(np.uint8)[profile[order]]
        edges = np.cumsum(np.bincount(of_row, minlength=len(example)))[:-1]
        members = np.split(np.argsort(of_row, kind="stable"), edges)
        for at, rows in zip(example, members, strict=True):
            yield {name: column.item(at) for name, column in columns.items()}, rows, by_group


def _discrete_terms(covariates: Covariates) -> dict[Sequence[str], bool]:
    """The discrete covariates of each term, and whether every group has a term with them."""
    discrete = {name for name in covariates.variables if covariates.profiles[name].nunique() <= 2}
    discrete |= set(covariates.levels)
    discrete |= {f.expression.bare_column or "" for f in covariates.factors if f.levels is not None}
    terms: dict[Sequence[str], bool] = {}
    for product in covariates.products:
        used = {name for at, _ in product for name in covariates.factors[at].expression.variables}
        by_group = not covariates.latent or not used.isdisjoint(covariates.latent)
        if names := tuple(name for name in covariates.variables if name in used & discrete):
            terms[names] = terms.get(names, False) or by_group
    return terms


def _only_with_a_gene(covariates: Covariates, terms: Iterable[Sequence[str]]) -> set[Sequence[str]]:
    """The covariates that act only on carriers, such as a variant's class, and so not on others."""
    for_everyone = []
    for product in covariates.products:
        factors = [covariates.factors[at] for at, _ in product]
        if not any(factor.text in covariates.latent for factor in factors):
            for_everyone.append({name for f in factors for name in f.expression.variables})
    return {names for names in terms if not any(used >= set(names) for used in for_everyone)}
