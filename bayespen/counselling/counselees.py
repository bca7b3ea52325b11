"""Families that are read against a penetrance, and not to be fitted."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayespen.arrays import Bools, Floats, Ints, Parameters, blocks, distinct_rows
from bayespen.counselling.known_curves import OLDEST, KnownCurves, has_ages
from bayespen.data.formulas.pooled import NEW_LEVEL, NO_LEVEL
from bayespen.data.table.columns import Codes, Columns, NaValues
from bayespen.data.table.follow_up import FollowUp
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import key_of
from bayespen.errors import DataError, listing, noting_warnings, warn
from bayespen.families.conventions import Conventions
from bayespen.families.histories import DiseaseHistory
from bayespen.families.kinship import Kinship, read_kinship
from bayespen.families.reading import FamilyTable, read_families
from bayespen.genetics.family_genotypes import FamilyGenotypes
from bayespen.genetics.genes import Tests
from bayespen.hazard.curves import CurvesByGenotype
from bayespen.hazard.likelihood import histories_by_state
from bayespen.results import pooling
from bayespen.results.estimates import Estimates
from bayespen.results.spread import DrawnSpread, NoSpread, Spread, stable_scale
from bayespen.results.uncertainty import Posterior, one_draw

# Draws are taken so many at a time that an array holds about this many values.
_VALUES = 2_000_000
# More draws of a posterior than this move a limit by under a tenth of a standard error.
_MOST_DRAWS = 1000
_MOST_POOLED = 16
# A typed log hazard ratio beyond this comes from a risk or a rate of 0.
_RULED_OUT = 12
_NO_AGE = "(no age)"


@dataclass(frozen=True, eq=False)
class Course:
    """One disease's curves, and each person's history of it."""

    curves: CurvesByGenotype
    history: DiseaseHistory
    # The distinct covariates of those with a history, and each person's row among them.
    profiles: pd.DataFrame
    profile: Ints

    def take(self, people: Ints) -> "Course":
        """The same for some people."""
        return replace(self, history=self.history.take(people), profile=self.profile[people])


@dataclass(frozen=True, eq=False)
class Counselees:
    """Some families of a `table`. Arrays are by person, and `people` are their places in it."""

    table: FamilyTable
    # What the table's rows said, from which a drawing is made.
    kinship: Kinship
    people: Ints
    genotypes: FamilyGenotypes
    tests: Tests
    courses: list[Course]

    def __len__(self) -> int:
        return len(self.people)

    def subset(self, members: Bools) -> "Counselees":
        """Some whole families."""
        if members.all():
            return self
        courses = [course.take(np.flatnonzero(members)) for course in self.courses]
        genotypes, tests = self.genotypes.subset(members), self.tests.take(members)
        return replace(
            self, people=self.people[members], genotypes=genotypes, tests=tests, courses=courses
        )

    @cached_property
    def record(self) -> Ints:
        """Each person's row of `log_likelihood`."""
        known = np.any([course.history.known for course in self.courses], axis=0)
        return np.where(known, np.cumsum(known) - 1, -1)

    def log_likelihood(self, draws: Parameters) -> Floats:
        """That of each person's histories: draws, records, and genotypes by polygene levels."""
        model, count = self.genotypes.model, len(next(iter(draws.values())))
        total = np.zeros((count, self.record.max() + 1, model.classes, len(model.levels)))
        for course in self.courses:
            if (known := course.history.known).any():
                profiles = course.profiles.iloc[course.profile[known]]
                follow_up = course.history.follow_up.take(known)
                total[:, self.record[known]] += histories_by_state(
                    course.curves, draws, follow_up, profiles
                )
        return total.reshape(*total.shape[:2], model.classes * len(model.levels))

    def spread(self, fit: Estimates, quantity: Callable[..., Floats], kind: Any) -> Spread:
        """The uncertainty of `quantity(draws, log_likelihood)`, which gives a row for each draw."""
        model = self.genotypes.model
        size = max(_VALUES // (len(self) * model.states * len(model.levels)), 1)

        def in_blocks(draws: Parameters) -> Floats:
            parts = blocks(len(next(iter(draws.values()))), size)
            some = ({name: values[part] for name, values in draws.items()} for part in parts)
            return np.vstack([quantity(each, self.log_likelihood(each)) for each in some])

        posterior = fit.uncertainty
        if isinstance(posterior, Posterior) and not posterior.adjustment:
            count = len(next(iter(posterior.draws.values())))
            kept = np.linspace(0, count - 1, min(count, _MOST_DRAWS)).astype(int)
            draws = {name: values[kept] for name, values in posterior.draws.items()}
            values = in_blocks(draws | self._new_levels(len(kept)))
            return DrawnSpread(values.mean(axis=0), values, kind)
        typical = fit._spread(in_blocks, kind)
        if not (levels := self._new_levels(_MOST_DRAWS)):
            return typical
        fixed = {k: v.repeat(_MOST_DRAWS, axis=0) for k, v in one_draw(fit.parameters).items()}
        values = in_blocks(fixed | levels)
        mean = np.where(np.isnan(typical.estimate), np.nan, values.mean(axis=0))
        if not len(errors := typical.draws()):
            return NoSpread(mean, arbitrary=typical.arbitrary)
        # The level's own effect and the fit's errors are independent.
        forward, inverse = stable_scale(values, kind)
        errors = np.resize(forward(errors) - forward(typical.estimate), values.shape)
        joint = inverse(forward(values) + errors)
        return DrawnSpread(mean, joint, kind, arbitrary=typical.arbitrary)

    def _new_levels(self, count: int) -> Parameters:
        """Normal scores for the effects of pooled levels that the study did not see, if any."""
        if not any(pooling.has_new_level(x.curves, x.profiles) for x in self.courses):
            return {}
        scores = ndtri((np.arange(count)[:, None] + 0.5) / count).repeat(_MOST_POOLED, axis=1)
        return {"new_level": np.random.default_rng(1).permuted(scores, axis=0)}


def read_counselees(
    fit: Estimates,
    conventions: Conventions,
    data: pd.DataFrame,
    renamed: Mapping[str, str | None] | None,
    codes: Codes,
    na_values: NaValues | None,
) -> Counselees:
    """Read and check a table as the study's was. Nobody needs to be a proband."""
    curves = [part for part in fit.curves.parts().values() if isinstance(part, CurvesByGenotype)]
    typed = [part for part in curves if isinstance(part, KnownCurves)]
    ageless = not all(map(has_ages, curves))
    needs_tests, wanted = conventions.needs_tests(renamed), None
    if ageless:
        data = data.assign(**{_NO_AGE: np.nan})
        ages = {disease.role("age"): _NO_AGE for disease in conventions.diseases}
        renamed = {**(renamed or {}), **ages, "current_age": None}
        wanted = [np.zeros(len(data), dtype=bool)] * len(curves)
    # Typed figures by sex go by the role, whatever its header, and by parenthood where it is blank.
    variables = [
        [x for x in part.covariates.variables if not typed or x != "sex"] for part in curves
    ]
    usual = {"family", header_key(conventions.headers.get("family", "family"))}
    if "family" not in (renamed or ()) and usual.isdisjoint(map(header_key, data.columns)):
        data = data.assign(family=1)  # Several families would repeat ids, which is refused.
    _require_a_choice_of_cancer(data, conventions, renamed)
    columns = conventions.open(data, renamed, codes, na_values)
    kinship = read_kinship(columns, conventions, needs_tests=needs_tests)
    formulas = [part.covariates.formula for part in curves]
    table = read_families(columns, conventions, variables, formulas, kinship=kinship, wanted=wanted)
    histories = list(map(_without_ages, table.diseases)) if ageless else table.diseases
    courses = [_course(table, *pair) for pair in zip(curves, histories, strict=True)]
    for course in courses if typed else ():
        _warn_of_ruled_out_onsets(table, course, fit.parameters)
    genotypes = table.genotypes
    if any(part.polygene for part in curves):
        genotypes = genotypes.with_polygene()
    tests = replace(kinship.tests.take(table.row), results=table.results)
    tests.frequency[table.row < 0] = np.nan
    return Counselees(table, kinship, np.arange(len(table.row)), genotypes, tests, courses)


def named(table: FamilyTable, people: Bools) -> str:
    """People for a message, by their ids and their rows."""
    return f"{table.pedigree.name(np.flatnonzero(people))}; {table.rows(people)}"


def chosen(table: FamilyTable, people: Any, argument: str) -> Bools:
    """The people whom an argument names: by a column of flags, a mask of the rows, or ids."""
    data = table.columns.data
    if isinstance(people, str) and people in data.columns:
        flags = Columns(data, {"proband": people})
        marked = flags.flags("proband", required=False) == 1
        if not flags.sound.all():
            flags.finish()
        return table.from_rows(marked, False)
    if (wanted := np.atleast_1d(people)).dtype == bool:
        if wanted.shape != (len(data),):
            raise ValueError(f"{argument} has {len(wanted):,} flags for {len(data):,} rows.")
        return table.from_rows(wanted, False)
    keys, ids = list(map(key_of, wanted)), np.array(list(map(key_of, table.pedigree.id)))
    if absent := [x for x, key in zip(wanted, keys, strict=True) if key not in ids[table.row >= 0]]:
        raise ValueError(
            f"{argument} names {listing(absent)}, which is neither a column nor an id."
        )
    return np.isin(ids, keys) & (table.row >= 0)


def fingerprints(table: FamilyTable) -> Ints:
    """A number for each family, from its ages and tests alone, by which to know it again."""
    ages = [end for h in table.diseases for end in (h.follow_up.lower, h.follow_up.upper)]
    facts = np.nan_to_num(np.column_stack([*ages, table.results]), nan=-1)
    hashes = pd.util.hash_pandas_object(pd.DataFrame(facts), index=False).to_numpy() >> 16
    totals = np.zeros(len(table.pedigree.families), dtype=np.int64)
    np.add.at(totals, table.pedigree.family, hashes.astype(np.int64))
    return totals


def _require_a_choice_of_cancer(
    data: pd.DataFrame, conventions: Conventions, renamed: Mapping[str, str | None] | None
) -> None:
    """A CanRisk file has several cancers and genes, and none of them is the default."""
    role = conventions.diseases[0].role("affected")
    header = {**conventions.headers, **(renamed or {})}.get(role)
    cancers = [name for name in data if f"age_{name}" in data]
    if header == "affected" and cancers and header not in map(header_key, data.columns):
        raise DataError(
            f"The table has no column 'affected', but has the diseases {listing(cancers)}. Say "
            f"which one the penetrance is for, and which gene, as in affected={cancers[0]!r}, "
            f"age='age_{cancers[0]}' and carrier='BRCA1'; for a fit, give these in columns=."
        )


def _without_ages(history: DiseaseHistory) -> DiseaseHistory:
    """Everyone is followed through the one cell of the curves, in which any onset lies."""
    status = history.reported
    follow_up = FollowUp(np.zeros(len(status)), 1 - status, np.where(status == 1, 1, np.inf))
    return replace(history, follow_up=follow_up)


def _course(table: FamilyTable, curves: CurvesByGenotype, history: DiseaseHistory) -> Course:
    known, ages, of = history.known, history.follow_up, history.disease.of
    last, is_typed = curves.last_age, isinstance(curves, KnownCurves)
    oldest = np.where(ages.affected, ages.upper, ages.lower)
    if (late := known & (oldest > last)).any():
        if is_typed:
            fix = f"Extend its tables, or pass follow_until={last:g} to end follow-up there."
            if oldest[late].max() > OLDEST:
                fix = "Give ages in years, and name any code for unknown in na_values."
            raise DataError(
                f"The penetrance{of} ends at age {last:g}, but some relatives are older, up to "
                f"{oldest[late].max():g} ({named(table, late)}). {fix}"
            )
        if (onsets := late & ages.affected).any():
            warn(
                f"The fit ends at age {last:g}, so {onsets.sum():,} later onset(s){of} cannot "
                f"count ({table.rows(onsets)}). That lowers their relatives' risks a little."
            )
        cut = FollowUp(ages.entry, np.minimum(ages.lower, last), np.where(late, np.inf, ages.upper))
        history = replace(history, follow_up=cut)
    if not curves.has_birth_hazard and (at_birth := known & (ages.upper == 0)).any():
        source = "The penetrance has" if is_typed else "The study had"
        raise DataError(
            f"{source} no onsets{of} at birth, so one cannot be used ({named(table, at_birth)}). "
            "If 0 stands for an unknown age, leave it blank."
        )

    frame = table.covariates.assign(sex=table.sex) if is_typed else table.covariates
    frame = frame[list(curves.covariates.variables)]
    for name, column in frame.items():
        if (blank := known & column.isna().to_numpy()).any():
            raise DataError(
                f"The penetrance{of} differs by {name}, which is blank for some relatives with a "
                f"history ({named(table, blank)}). Fill it in, or blank their status."
            )
    frame, profile = frame[known], np.zeros(len(known), dtype=np.int64)
    example: Ints = np.zeros(min(len(frame), 1), dtype=np.int64)
    if frame.size:
        if not is_typed:
            frame = _with_new_levels(frame, curves)
            _check_covariates(frame, curves)
        example, profile[known] = distinct_rows(*(pd.factorize(frame[x])[0] for x in frame))
    return Course(curves, history, frame.iloc[example].reset_index(drop=True), profile)


def _check_covariates(frame: pd.DataFrame, curves: CurvesByGenotype) -> None:
    """Refuse levels that the study lacks, and warn of values outside its range."""
    # An exposure has the same effect at whatever age it starts, so those ages are not checked.
    study = curves.covariates
    unchecked = {name: study.profiles[name].min() for name in study.start_ages}
    with noting_warnings() as notes, warnings.catch_warnings(action="ignore"):
        study.strata(None, unchecked, frame)
    for note in notes:
        warn(note.replace("over has", "A relative has", 1))


def _with_new_levels(frame: pd.DataFrame, curves: CurvesByGenotype) -> pd.DataFrame:
    """A pooled term has an answer for a variant or a centre that the study lacks."""
    for name, levels in pooling.pooled_variables(curves).items():
        seen = {key_of(level) for level in (*levels, NO_LEVEL)}
        values = frame[name].astype(object)
        if new := [value for value in values.unique() if key_of(value) not in seen]:
            warn(
                f"The study has no {name} {listing(new)}, so the results are averages over the "
                f"effects that a new {name} may have, and their intervals allow for that."
            )
            frame = frame.assign(**{name: values.mask(values.isin(new), NEW_LEVEL)})
    return frame


def _warn_of_ruled_out_onsets(table: FamilyTable, course: Course, estimate: Parameters) -> None:
    """A risk rounded to 0%, or to the same value at two ages, makes an onset there decisive."""
    ages, curves = course.history.follow_up, course.curves
    onsets = np.flatnonzero(course.history.known & ages.exact)
    if not len(onsets):
        return
    arguments = one_draw(estimate), ages.upper[onsets, None]
    profiles = course.profiles.iloc[course.profile[onsets]]
    logs = [curves.log_hazard_ratio(*arguments, x, profiles) for x in curves.compared_groups]
    ruled_out = onsets[(np.array(logs) < -_RULED_OUT).any(axis=(0, 1, 3))]
    if len(ruled_out):
        people = np.isin(np.arange(len(table.row)), ruled_out)
        warn(
            f"The penetrance gives carriers no risk{course.history.disease.of} at the ages of some "
            f"onsets ({named(table, people)}), which therefore count heavily against the variant. "
            "If a risk was rounded to 0, or to the one before it, leave that row out."
        )
