"""The relatives of a kin-cohort study, as checked arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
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
from bayespen.inference.graph import digest
from bayespen.results.deaths import Deaths

_MAX_LINKED_LEVELS = 20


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
    # The deaths without onset, if the table has them.
    deaths: Deaths | None
    probands: int
    cure_age: float | None

    def mixture(self, options: HazardOptions) -> Mixture:
        """Bind a hazard model to the relatives."""
        follow_up, shares = self.follow_up, None
        sampling = self.weights if self.is_weighted else None
        if self.people.has_periods:
            first = first_periods(follow_up, self.people)
            shares = np.bincount(first, minlength=len(follow_up)).astype(float)
        hazard, profile = HazardModel.build(options, follow_up, self.covariates, shares, sampling)
        return Mixture.build(hazard, follow_up, self.people, profile, self.prior, self.weights)

    @property
    def is_weighted(self) -> bool:
        """Whether the sampling weights differ."""
        return bool(np.ptp(self.weights))

    def describe(self) -> str:
        """The counts of people, families and onsets."""
        people = self.people
        text = f"{people.n_people:,} relatives"
        text += f" in {len(people.family_labels):,} families" if people.has_families else ""
        text += f", {self.follow_up.affected.sum():,} onsets"
        return text + (f"; {self.probands:,} proband rows left out" if self.probands else "")

    def digest(self) -> str:
        """A fingerprint of the outcomes, which splitting them into periods does not change."""
        people = self.people
        periods = pd.DataFrame(vars(self.as_given) | {"family": people.family})
        if people.has_periods:
            ends = {"entry": "min", "lower": "max", "upper": "min", "family": "first"}
            periods = periods.groupby(people.person).agg(ends)
        *ages, family = (column.to_numpy() for _, column in periods.items())
        # As categories, each family's label is hashed once.
        labels: Any = pd.Categorical.from_codes(family, pd.Index(people.family_labels))
        return digest(labels, *ages)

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


def read_relatives(
    columns: Columns,
    genes: Genes,
    options: HazardOptions,
    age_rounding: str | None,
    cure_age: float | None,
    genotype_linked: Sequence[str],
    has_frailty: bool,
) -> Relatives:
    """Check every column, leave out the probands, and raise all problems together."""
    probands = _find_probands(columns)
    columns.leave_out(probands)
    follow_up = read_follow_up(columns, age_rounding)
    prior = genes.read(columns)
    frame = read_covariates(columns, [options.formula], options.variables, True, age_rounding)
    died = columns.flags("died", ~follow_up.affected) if columns.has("died") else None
    # A frailty joins a family's members in one factor of the likelihood, which has one weight.
    weights = columns.weights(same_within="family" if has_frailty else None)
    if options.baseline == "step":
        columns.check(
            follow_up.affected & ~follow_up.exact,
            ("lower", "upper"),
            "give exact onsets under a step baseline",
            'For onsets known only to an interval, use baseline="spline" or "weibull".',
        )
    keep = columns.finish()
    if probands.any():
        warn(
            f"{probands.sum():,} rows are probands, {follow_up.affected[probands].sum():,} of them "
            "affected, and were left out: they were chosen for their disease or genotype, and "
            "would bias the risks."
        )
    if not follow_up.affected[keep].any():
        status = columns.used.get("affected") or columns.used["upper"]
        raise DataError(
            f"column {status!r} shows no onsets among the relatives, so no risk can be estimated."
        )
    people = read_people(columns, follow_up, keep)
    given = follow_up
    if not keep.all():
        given, prior, frame = follow_up.take(keep), prior[keep], frame[keep].reset_index(drop=True)
    weights = np.ones(len(given)) if weights is None else _scaled(weights[keep], given.affected)
    if people.has_periods:
        _check_periods(columns, keep, given, people, prior, weights)
    check_identified(genes.genotypes, prior)
    if genotype_linked:
        prior = given_covariates(prior, _linked_levels(frame, genotype_linked, people), weights)
    fitted = given.unrounded(age_rounding)
    if cure_age is not None:
        fitted, late = _censor(fitted, cure_age)
        how = f"counted as cured, though their onsets come after cure_age={cure_age:g}"
        columns.unused(_among(keep, late), how, "Raise cure_age if that is not meant.")
    warn_about_entry(fitted, prior, options)
    deaths = None
    if died is not None:
        ages, levels = given.unrounded(age_rounding), _discrete_columns(columns, frame, keep)
        rows = ages.lower, ages.affected, died[keep] == 1, ages.entry
        deaths = Deaths.from_rows(*rows, weights=weights, levels=levels)
    return Relatives(
        fitted, given, people, frame, prior, weights, deaths, int(probands.sum()), cure_age
    )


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
