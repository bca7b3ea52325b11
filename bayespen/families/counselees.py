"""A pedigree that is read for its members' own risks, and not to be fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.data.table.columns import Columns
from bayespen.data.table.values import key_of
from bayespen.errors import DataError, listing, warn
from bayespen.families.conventions import Conventions
from bayespen.families.histories import DiseaseHistory
from bayespen.families.reading import read_families
from bayespen.genetics.family_genotypes import FamilyGenotypes
from bayespen.hazard.curves import GenotypeCurves


@dataclass(frozen=True, eq=False)
class Course:
    """One disease in each row. Ages are unrounded, and `lower` is NaN where nothing is known."""

    curves: GenotypeCurves
    # The history, cut off at the oldest age that the fit knows.
    lower: Floats
    upper: Floats
    # The age at which each is known to be well, or NaN if they are not or can no longer fall ill.
    well_at: Floats
    # Whether the disease is ruled out from now on, by sex or by surgery; and the age of surgery.
    exempt: Bools
    until: Floats
    profiles: pd.DataFrame
    profile: Ints


@dataclass(frozen=True, eq=False)
class Counselees:
    """The families, each disease's course in them, and the rows whose risks are asked for."""

    genotypes: FamilyGenotypes
    courses: dict[str, Course]
    asked: Bools
    labels: pd.DataFrame


def read_counselees(
    data: pd.DataFrame,
    columns: Columns,
    conventions: Conventions,
    diseases: Mapping[str, GenotypeCurves],
    people: Any,
    needs_tests: bool,
) -> Counselees:
    """Check the table as a study's would be checked. Nobody needs to be a proband."""
    variables = [curves.covariates.variables for curves in diseases.values()]
    formulas = [curves.covariates.formula for curves in diseases.values()]
    table = read_families(columns, conventions, variables, formulas, needs_tests=needs_tests)
    genotypes = table.genotypes
    if any(curves.polygene for curves in diseases.values()):
        genotypes = genotypes.with_polygene()
    histories = [history.take(table.listed) for history in table.diseases]
    ill = np.any([history.reported == 1 for history in histories], axis=0)
    barred = table.to_rows(table.died) | (ill & (conventions.follow_up == "first"))
    frame = table.covariates.iloc[table.listed]
    courses = {
        name: _course(columns, curves, history, frame[list(curves.covariates.variables)], barred)
        for (name, curves), history in zip(diseases.items(), histories, strict=True)
    }
    well = np.any([~np.isnan(course.well_at) for course in courses.values()], axis=0)
    asked = _asked(people, data, columns, table.to_rows(table.pedigree.id), well)
    labels = table.labels.iloc[table.listed].reset_index(drop=True)
    return Counselees(genotypes, courses, asked, labels)


def _course(
    columns: Columns,
    curves: GenotypeCurves,
    history: DiseaseHistory,
    frame: pd.DataFrame,
    barred: Bools,
) -> Course:
    known, lower, upper = history.known, history.follow_up.lower, history.follow_up.upper
    exempt = ~history.applies | (history.until <= lower) & (history.reported != 1)
    well_at = np.where((history.reported == 0) & ~barred & ~exempt, lower, np.nan)

    last, of = curves.last_age, history.disease.of
    if (late := known & (np.where(np.isfinite(upper), upper, lower) > last)).any():
        if (onsets := late & np.isfinite(upper)).any():
            warn(
                f"The fit ends at age {last:g}, so {onsets.sum():,} later onset(s){of} cannot "
                f"count ({columns.rows(onsets)}). That lowers their relatives' risks a little."
            )
        lower, upper = np.minimum(lower, last), np.where(late, np.inf, upper)
    if not curves.has_birth_hazard and (at_birth := upper == 0).any():
        raise DataError(
            f"The study had no onsets{of} at birth, so its fit cannot use one "
            f"({columns.rows(at_birth)}). If 0 stands for an unknown age, leave it blank."
        )

    frame, profile = frame[known], np.zeros(len(known), dtype=np.int64)
    example: Ints = np.zeros(min(len(frame), 1), dtype=np.int64)
    if frame.size:
        curves.covariates.strata(None, None, frame)  # Refuses new levels, and warns of new ranges.
        example, profile[known] = distinct_rows(*(pd.factorize(frame[v])[0] for v in frame))
    profiles = frame.iloc[example].reset_index(drop=True)
    return Course(curves, lower, upper, well_at, exempt, history.until, profiles, profile)


def _asked(people: Any, data: pd.DataFrame, columns: Columns, ids: Any, well: Bools) -> Bools:
    """The rows that `people` names, as a column of flags, a mask or ids. By default, the well."""
    if people is None:
        asked = well
    elif isinstance(people, str) and people in data.columns:
        flags = Columns(data, {"proband": people})
        asked = flags.flags("proband", required=False) == 1
    elif (wanted := np.atleast_1d(people)).dtype == bool:
        if wanted.shape != well.shape:
            raise ValueError(f"people has {len(wanted):,} flags for {len(well):,} rows.")
        asked = wanted
    else:
        keys, own = list(map(key_of, wanted)), np.array(list(map(key_of, ids)))
        if absent := [x for x, key in zip(wanted, keys, strict=True) if key not in own]:
            raise ValueError(
                f"people names {listing(absent)}, which is neither a column nor an id."
            )
        asked = np.isin(own, keys)
    why = "A personal risk needs someone alive and unaffected, with a status and an age."
    if not (asked & well).any():
        raise DataError(f"There is nobody to give a risk for. {why}")
    if (others := asked & ~well).any():
        warn(
            f"{others.sum():,} of those asked for get no risk ({columns.rows(others, 'id')}). {why}"
        )
    return asked & well
