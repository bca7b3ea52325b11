"""The relatives of a kin-cohort study, or the members of a cohort, as checked arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.data.formulas.reading import read_covariates
from bayespen.data.table.columns import Columns
from bayespen.data.table.follow_up import FollowUp, People, read_follow_up, read_people
from bayespen.data.table.roles import header_key
from bayespen.designs.kin_cohort.cautions import warn_about_entry
from bayespen.designs.kin_cohort.genes import Genes, check_identified, given_covariates
from bayespen.designs.kin_cohort.mixture import Mixture, first_periods
from bayespen.errors import DataError, listing, warn
from bayespen.genetics.columns import marks_proband
from bayespen.hazard.model import HazardModel
from bayespen.hazard.options import HazardOptions
from bayespen.hazard.terms.pooled import check_levels
from bayespen.inference.graph import digest
from bayespen.results.deaths import Deaths

_MAX_LINKED_LEVELS = 20
# A pilot has at most this many people of each genotype and status.
_PILOT_GROUP = 4000


@dataclass(frozen=True, eq=False)
class Relatives:
    """One entry per row that is used."""

    # The follow-up that is fitted, and the same before any rounding or cure age was applied.
    follow_up: FollowUp
    as_given: FollowUp
    people: People
    covariates: pd.DataFrame
    # Rows by genotypes.
    prior: Floats
    # Sampling weights, with a mean of 1 over the onsets.
    weights: Floats
    # The rows that end in a death without onset, if the table says.
    died: Bools | None
    # A phrase on any rows that were left out by design.
    left_out: str = ""
    cure_age: float | None = None
    # Whether they are a cohort in which everyone's genotype is known.
    genotyped: bool = False

    def mixture(self, options: HazardOptions) -> Mixture:
        """Bind a hazard model to the relatives."""
        follow_up, shares = self.follow_up, None
        sampling = self.weights if self.is_weighted else None
        if self.people.has_periods:
            first = first_periods(follow_up, self.people)
            shares = np.bincount(first, minlength=len(follow_up)).astype(float)
        hazard, profile = HazardModel.build(
            options, follow_up, self.covariates, shares, sampling, probabilities=self.prior
        )
        return Mixture.build(
            hazard, follow_up, self.people, profile, self.prior, self.weights, self.genotyped
        )

    def pilot(self, mixture: Mixture) -> Mixture | None:
        """Some members of a large cohort, weighted to stand for all, from whom its fit starts.

        Onsets and carriers hold most of the information, so each such group is thinned apart.
        """
        if not self.genotyped or self.people.has_periods or len(mixture.records) < 8 * _PILOT_GROUP:
            return None
        group = 2 * self.prior.argmax(axis=1) + self.follow_up.affected
        every = (np.bincount(group) // _PILOT_GROUP + 1)[group]
        rows = np.flatnonzero(pd.Series(group).groupby(group).cumcount() % every == 0)
        alone = np.arange(len(rows))
        people = People(alone, alone, alone, np.zeros(len(rows), dtype=bool), False)
        columns = mixture.profile[rows], self.prior[rows], (every * self.weights)[rows]
        return Mixture.build(mixture.hazard, self.follow_up.take(rows), people, *columns, True)

    @property
    def is_weighted(self) -> bool:
        """Whether the sampling weights differ."""
        return bool(np.ptp(self.weights))

    def describe(self) -> str:
        """The counts of people, families and onsets."""
        people = self.people
        text = f"{people.n_people:,} {'people' if self.genotyped else 'relatives'}"
        text += f" in {len(people.family_labels):,} families" if people.has_families else ""
        text += f", {self.follow_up.affected.sum():,} onsets"
        return text + (self.left_out and f"; {self.left_out}")

    def digest(self) -> str:
        """A fingerprint of the outcomes, which splitting them into periods does not change."""
        people = self.people
        columns = vars(self.as_given) | {"family": people.family}
        if people.has_periods:
            ends = {"entry": "min", "lower": "max", "upper": "min", "family": "first"}
            by_person = pd.DataFrame(columns).groupby(people.person).agg(ends)
            columns = {name: by_person[name].to_numpy() for name in ends}
        *ages, family = columns.values()
        # As categories, each family's label is hashed once.
        labels: Any = pd.Categorical.from_codes(family, pd.Index(people.family_labels))
        return digest(labels, *ages)

    def fingerprint_of_genotypes(self) -> float:
        """A number that tells other genotype probabilities from these, in any order of rows."""
        people = self.prior[first_periods(self.follow_up, self.people)]
        return float((people**2).sum(axis=0) @ np.sqrt(1 + np.arange(people.shape[1])))

    @property
    def is_plain(self) -> bool:
        """Whether the onsets are exact, and each person has one row."""
        return not (
            self.people.has_periods or (self.follow_up.affected > self.follow_up.exact).any()
        )

    def require_exact_onsets(self, purpose: str) -> None:
        """Refuse interval-censored onsets and periods, which `purpose` cannot take."""
        if not self.is_plain:
            raise ValueError(f"{purpose} needs exact onset ages and one row per person.")


def read_rows(
    columns: Columns,
    follow_up: FollowUp,
    prior: Floats,
    options: HazardOptions,
    age_rounding: str | None,
    has_frailty: bool = False,
    formulas: Sequence[str] = (),
) -> tuple[Relatives, Bools]:
    """Read the remaining columns, and raise all problems together. Also marks the rows kept.

    `follow_up` and `prior` have every row of the table. `formulas` are any beside the hazard's.
    """
    family = columns.groups("family", required=False)[0] if columns.has("family") else None
    formulas = options.formula, *formulas
    chances = np.nan_to_num(prior) @ (options.genotypes.values > 0)
    may_carry = dict(zip(options.genotypes.genes, chances.T > 0, strict=True))
    frame = read_covariates(
        columns, formulas, options.variables, True, age_rounding, family, may_carry
    )
    died = columns.flags("died", ~follow_up.affected) == 1 if columns.has("died") else None
    # A frailty joins a family's members in one factor of the likelihood, which has one weight.
    weights = columns.weights(same_within="family" if has_frailty else None)
    if options.baseline == "step":
        columns.check(
            follow_up.affected & ~follow_up.exact,
            ("lower", "upper") if "upper" in columns.used else ("age", "current_age"),
            "give exact onsets under a step baseline",
            'For onsets known only to an interval, use baseline="spline" or "weibull".',
        )
    keep = columns.finish()
    if not follow_up.affected[keep].any():
        status = columns.used.get("affected") or columns.used["upper"]
        raise DataError(
            f"column {status!r} shows no onsets among those who are followed, so no risk can be "
            "estimated."
        )
    people = read_people(columns, follow_up, keep)
    given = follow_up
    if not keep.all():
        given, prior, frame = follow_up.take(keep), prior[keep], frame[keep].reset_index(drop=True)
    weights = np.ones(len(given)) if weights is None else _scaled(weights[keep], given.affected)
    frame = check_levels(
        frame,
        options.formula,
        options.genotypes,
        prior,
        lambda rows: columns.rows(_among(keep, rows)),
    )
    if died is not None:
        died = died[keep] & ~given.affected
    if people.has_periods:
        _check_periods(columns, keep, given, people, prior, weights)
        if died is not None:  # A table may repeat a death in each of the person's periods.
            died &= given.lower == pd.Series(given.lower).groupby(people.person).transform("max")
    return Relatives(
        given.unrounded(age_rounding), given, people, frame, prior, weights, died
    ), keep


def read_relatives(
    columns: Columns,
    genes: Genes,
    choose_options: Callable[[bool], HazardOptions],
    age_rounding: str | None,
    cure_age: float | None,
    genotype_linked: Sequence[str],
    has_frailty: bool,
) -> tuple[Relatives, HazardOptions, Deaths | None]:
    """Check every column, and leave out the probands.

    `choose_options` is told whether some onsets are known only to an interval.
    """
    probands = _find_probands(columns)
    columns.leave_out(probands)
    follow_up = read_follow_up(columns, age_rounding)
    options = choose_options(bool((follow_up.affected & ~follow_up.exact & columns.sound).any()))
    prior = genes.read(columns)
    relatives, keep = read_rows(columns, follow_up, prior, options, age_rounding, has_frailty)
    left_out = ""
    if probands.any():
        left_out = f"{probands.sum():,} proband rows left out"
        warn(
            f"{probands.sum():,} rows are probands, {follow_up.affected[probands].sum():,} of them "
            "affected, and were left out: they were chosen for their disease or genotype, and "
            "would bias the risks."
        )
    prior, fitted, frame, deaths = relatives.prior, relatives.follow_up, relatives.covariates, None
    check_identified(genes.genotypes, prior)
    if genotype_linked:
        levels = _linked_levels(frame, genotype_linked, relatives.people)
        prior = given_covariates(prior, levels, relatives.weights)
    if relatives.died is not None:
        rows = fitted.lower, fitted.affected, relatives.died, fitted.entry, relatives.weights
        deaths = Deaths.from_rows(*rows, levels=_discrete_columns(columns, frame, keep))
    if cure_age is not None:
        fitted, late = _censor(fitted, cure_age)
        how = f"counted as cured, though their onsets come after cure_age={cure_age:g}"
        columns.unused(_among(keep, late), how, "Raise cure_age if that is not meant.")
    warn_about_entry(fitted, prior, options)
    relatives = replace(
        relatives, follow_up=fitted, prior=prior, left_out=left_out, cure_age=cure_age
    )
    return relatives, options, deaths


def _discrete_columns(columns: Columns, frame: pd.DataFrame, keep: Bools) -> pd.DataFrame:
    """What the deaths can be split by: the formula's discrete covariates, and sex in any case."""
    levels = frame[
        [n for n, values in frame.items() if values.dtype != float or values.nunique() == 2]
    ]
    headers = [h for h in map(str, columns.data.columns) if header_key(h) in ("sex", "gender")]
    if headers and not {"sex", "gender"} & set(map(header_key, frame)):
        sexes = columns.covariates(headers[:1], required=False)[keep].reset_index(drop=True)
        return sexes.join(levels)
    return levels


def _scaled(weights: Floats, affected: Bools) -> Floats:
    """The onsets carry the information, so they keep their number against priors and penalties.

    With a mean of 1 over everyone, oversampled cases would each count as a fraction of an onset.
    """
    return weights / weights[affected].mean() if np.ptp(weights) else np.ones(len(weights))


def _among(keep: Bools, rows: Bools) -> Bools:
    """A mask over the kept rows as one over the whole table."""
    mask = np.zeros(len(keep), dtype=bool)
    mask[keep] = rows
    return mask


def _find_probands(columns: Columns) -> Bools:
    # Pedigree files often leave the flag blank for everyone else.
    flagged = columns.flags("proband", required=False) == 1
    marked = flagged | marks_proband(columns)
    if marked.any() and columns.has("id") and columns.has("entry"):
        ids = columns.groups("id", required=False)[0]
        person = distinct_rows(columns.groups("family", required=False)[0], ids)[1]
        marked |= np.isin(person, person[marked]) & (ids >= 0)
    if marked.all():
        raise DataError("every row is marked as a proband, so no relatives are left to fit.")
    return marked


def _check_periods(
    columns: Columns,
    keep: Bools,
    follow_up: FollowUp,
    people: People,
    prior: Floats,
    weights: Floats,
) -> None:
    if (prior.max(axis=1) < 1).any():
        columns.check(
            _among(keep, people.gaps),
            ("id", "entry"),
            "start each period where the person's previous one ended",
            "Time spent unaffected says something about the genotype, so add rows for the gaps.",
        )
    first = first_periods(follow_up, people)[people.person]
    columns.check(
        _among(keep, np.abs(prior - prior[first]).max(axis=1) > 1e-9),
        "id",
        "go with one carrier probability and test result in all of a person's periods",
    )
    columns.check(
        _among(keep, weights != weights[first]),
        ("id", "weights"),
        "give all of a person's periods one weight",
    )
    columns.finish()


def _linked_levels(frame: pd.DataFrame, names: Sequence[str], people: People) -> Ints:
    absent = [name for name in names if name not in frame]
    if absent:
        raise ValueError(f"genotype_linked names {listing(absent)}, which the formula lacks.")
    example, level = distinct_rows(*(pd.factorize(frame[name], sort=True)[0] for name in names))
    if len(example) > _MAX_LINKED_LEVELS or people.has_periods:
        raise ValueError(
            "genotype_linked covariates must not change with age, and can have "
            f"{_MAX_LINKED_LEVELS} joint levels; these have {len(example)}. Group their values."
        )
    return level


def _censor(follow_up: FollowUp, cure_age: float) -> tuple[FollowUp, Bools]:
    """Nobody falls ill after the cure age, so follow-up ends there. Also marks the later onsets."""
    entry, lower, upper = follow_up.entry, follow_up.lower, follow_up.upper
    if not upper.min() <= cure_age <= lower.max():
        raise DataError(
            f"cure_age must lie between the first onset ({upper.min():g}) and the last age at "
            f"which someone was seen unaffected ({lower.max():g}), not at {cure_age:g}."
        )
    late = follow_up.affected & (upper > cure_age) & (lower >= cure_age)
    entry, lower, upper = (np.minimum(ages, cure_age) for ages in (entry, lower, upper))
    return FollowUp(entry, lower, np.where(follow_up.affected & ~late, upper, np.inf)), late
