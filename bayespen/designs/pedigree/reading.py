"""From a table of relatives to `Families`: whose histories count, and what is refused."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats
from bayespen.data.formulas.formula import formula_variables
from bayespen.data.table.columns import Columns
from bayespen.data.table.follow_up import FollowUp, unround
from bayespen.data.table.roles import header_key
from bayespen.designs.pedigree import selection
from bayespen.designs.pedigree.families import Families, Phenotype
from bayespen.designs.pedigree.options import Options, subject
from bayespen.errors import DataError, about, warn
from bayespen.families.ascertainment import family_sums
from bayespen.families.columns import Kinship, check_allele_frequency, read_kinship, read_phenotypes
from bayespen.families.histories import History, lacks_status, read_histories, require_onsets
from bayespen.genetics.mendel import merge_copies
from bayespen.genetics.pedigree import Labels
from bayespen.hazard.model import HazardModel
from bayespen.hazard.several import SeveralCurves
from bayespen.inference.graph import digest
from bayespen.results.curves import Curves
from bayespen.results.support import Support

# So many onsets, if they are expected, are not missing by chance.
_TOO_FEW_ONSETS = 10


@dataclass(frozen=True)
class _Rows:
    """One disease in every row of the data."""

    history: History
    current_ages: Floats
    # Whose history would tell something, and whose is known well enough too.
    wanted: Bools
    used: Bools

    @property
    def onset(self) -> Bools:
        return self.used & self.history.follow_up.affected


def read_families(data: pd.DataFrame, columns: Columns, options: Options) -> Families:
    """Read and check every column that the likelihood needs."""
    kinship = read_kinship(columns, options.inheritance, needs_tests=not options.estimates_sd)
    weights = _read_weights(columns, kinship.family)
    kinship = replace(kinship, id=np.where(weights > 0, kinship.id, np.array(None)))
    placed = kinship.placed
    chosen = selection.read_selection(columns, options.ascertainment, kinship.family, placed)
    possible = merge_copies(kinship.allowed * 1.0, options.inheritance) > 0
    classes = possible.sum(axis=1)
    tested, given = classes < possible.shape[1], chosen.proband & (classes == 1)
    diseases = _read_diseases(columns, kinship, options, given)
    frame = _read_covariates(columns, options, diseases)
    counting = ~chosen.proband & (chosen.rule == "min_cases")
    for name in options.counted:
        _check_current_ages(columns, diseases[name], counting)
    kept = columns.finish()
    diseases = {name: replace(rows, used=rows.used & kept) for name, rows in diseases.items()}
    used = _any([rows.used for rows in diseases.values()])

    genotypes = kinship.genotypes(options.allele_frequency)
    pedigree = genotypes.pedigree
    family = np.full(len(data), -1)
    family[placed] = pedigree.to_rows(pedigree.family)

    def by_person(values: Bools) -> Bools:
        return pedigree.from_rows(values[placed], False)

    case, countable = _cases([diseases[name] for name in options.counted])
    needed = selection.cases_needed(chosen, family, case, counting & countable, pedigree.families)
    counted: Bools = counting & countable & (needed.take(family) > 0)
    proband, marked = by_person(chosen.proband), by_person(chosen.marked)
    terms = family_sums(chosen.rules[pedigree.family], proband, marked, by_person(counted), needed)

    selection.check_every_family_has_a_proband(chosen, family, pedigree.families)
    for name, rows in diseases.items():
        _check_onsets(columns, name, rows, given)
        _warn_about_one_sex(name, options, rows.used & ~given, rows.onset, kinship.sex)
    if (tested & placed).any() and not options.has_frequency:
        check_allele_frequency(None)
    _check_tests(columns, options, possible[placed])
    selection.check_condition(options, terms[-1], by_person(used), by_person(tested))
    if not options.diseases:
        history, wanted = diseases[""].history, placed & diseases[""].wanted
        _report_gaps(
            columns, history.status, kinship.sex, wanted & ~_aged(history.follow_up, options)
        )
    selection.warn_about_marks(
        columns, chosen, _any([d.history.reported == 1 for d in diseases.values()])
    )
    selection.warn_about_unknown_probands(columns, placed & chosen.proband & ~tested & ~used)

    shares = merge_copies(pedigree.to_rows(genotypes.given_tests()[1]), options.inheritance)

    def phenotype(name: str, rows: _Rows) -> Phenotype:
        own, used, counts = options.hazards[name], rows.used, name in options.counted
        histories = rows.history.follow_up.take(used).unrounded(options.age_rounding)
        current_ages = unround(rows.current_ages[used], options.age_rounding)
        oldest = current_ages[counted[used] & counts].max(initial=0)
        covariates = frame.loc[used, own.variables].reset_index(drop=True)
        with about(subject(name)):
            hazard, profile = HazardModel.build(
                own, histories, covariates, sampling=weights[used], oldest=oldest
            )
        # A proband was chosen for their history, so it says nothing of their own group's risk.
        free = ~given[used]
        groups = dict(zip(own.genotypes.labels, shares[used[placed]][free].T, strict=True))
        support = Support.build(
            histories.take(free), groups, hazard.curves.covariates, profile[free]
        )
        support = support if own.table is None else support.without("noncarrier")
        history = pedigree.from_rows(np.where(used, np.cumsum(used) - 1, -1)[placed], -1)
        return Phenotype(hazard, histories, profile, current_ages, history, counts, support)

    phenotypes = [phenotype(name, rows) for name, rows in diseases.items()]
    by_family = np.zeros(len(pedigree.families))
    by_family[family[placed]] = weights[placed]
    names = {"family": np.asarray(kinship.family), "id": kinship.id}
    labels = {role: _as_given(data[columns.column(role)], text) for role, text in names.items()}
    ordered = [diseases[name] for name in sorted(diseases)]
    outcomes = list(names.values())
    for rows in ordered:
        outcomes += [rows.history.follow_up.lower, rows.history.follow_up.upper]
    outcomes += [*kinship.allowed.T, chosen.proband, *(d.used & ~given for d in ordered)]
    counts = [
        f"{placed.sum():,} people in {len(pedigree.families):,} families",
        f"{(tested & placed).sum():,} tested",
        *(
            f"{d.used.sum():,} histories of {name or 'disease'} used, with {d.onset.sum():,} onsets"
            for name, d in diseases.items()
        ),
    ]
    return Families(
        genotypes=genotypes.with_polygene() if options.polygenes else genotypes,
        terms=terms,
        diseases=phenotypes,
        curves=_curves(columns, options, phenotypes, frame[used], kinship.sex[used], weights[used]),
        ends_at_first=options.follow_up == "first",
        rules=chosen.rules,
        min_cases=chosen.min_cases,
        weights=by_family / by_family.mean(),
        people=pd.DataFrame(labels, index=data.index)[placed],
        summary="; ".join(counts),
        digest=digest(*outcomes, *([weights] if columns.has("weights") else [])),
    )


def _read_diseases(
    columns: Columns, kinship: Kinship, options: Options, given: Bools
) -> dict[str, _Rows]:
    """`given` marks the probands whose genotype is known."""
    if options.diseases:
        histories = read_histories(
            columns, kinship, options.diseases, options.follow_up, options.age_rounding
        )
    else:
        follow_up, status = read_phenotypes(columns, options.age_rounding)
        never = np.full(len(status), np.inf)
        histories = {"": History(follow_up, status, never > 0, never, status)}
    current_age = columns.ages("current_age", required=False)
    any_onset = _any([h.follow_up.affected for h in histories.values()])
    diseases = {}
    for name, history in histories.items():
        follow_up = history.follow_up
        cut_short = any_onset if options.follow_up == "first" else follow_up.affected
        end = np.where(follow_up.affected, follow_up.upper, follow_up.lower)
        reached = np.maximum(np.minimum(current_age, history.until), end)
        # Given a proband's genotype, their history cancels between the two sums. With a polygene
        # it does not: it tells of the family's.
        wanted = np.ones_like(given) if options.hazards[name].polygene else ~given
        current_ages = np.where(cut_short, reached, follow_up.lower)
        diseases[name] = _Rows(history, current_ages, wanted, wanted & _aged(follow_up, options))
    return diseases


def _any(masks: list[Bools]) -> Bools:
    return reduce(np.logical_or, masks)


def _aged(follow_up: FollowUp, options: Options) -> Bools:
    """Who has a status and an age. For the unaffected, 0 is none."""
    lived = (follow_up.lower > 0) | (options.age_rounding == "down")
    return ~np.isnan(follow_up.lower) & (follow_up.affected | lived)


def _read_covariates(
    columns: Columns, options: Options, diseases: dict[str, _Rows]
) -> pd.DataFrame:
    """Each covariate is required of those with a history of some disease that depends on it."""
    required: dict[str, Bools] = {}
    for name, rows in diseases.items():
        for variable in options.hazards[name].variables:
            required[variable] = required.get(variable, False) | rows.used
    if len(diseases) == 1:
        return columns.covariates(required, required=rows.used)
    frames = [columns.covariates([name], required=people) for name, people in required.items()]
    return pd.concat([columns.covariates([]), *frames], axis=1)


def _cases(diseases: list[_Rows]) -> tuple[Bools, Bools]:
    """Who is a case of one of these diseases, and whose being one or not the likelihood models."""
    case = _any([rows.history.reported == 1 for rows in diseases])
    followed = _any([rows.used for rows in diseases])
    onset = _any([rows.onset for rows in diseases])
    return case, np.where(case, onset, followed)


def _curves(
    columns: Columns,
    options: Options,
    diseases: list[Phenotype],
    people: pd.DataFrame,
    sex: Labels,
    weights: Floats,
) -> Curves:
    only = {name: disease.sex for name, disease in options.diseases.items() if disease.sex}
    if len(diseases) == 1:
        own = diseases[0].hazard.curves
        return replace(own, conditional_on=f"sex = {only.popitem()[1]}") if only else own
    sexes = pd.Series(sex, name=columns.column("sex") if columns.has("sex") else "sex")
    curves = {disease.name: disease.hazard.curves for disease in diseases}
    return SeveralCurves.of(curves, people, sexes, only, weights)


def _read_weights(columns: Columns, family: pd.Categorical) -> Floats:
    """The weight of each row's family, or 0 where the family is left out for want of one."""
    weights = columns.weights(same_within="family")
    if weights is None:
        return np.ones(len(family))
    return pd.Series(weights).groupby(family.codes).transform("max").fillna(0).to_numpy()


def _as_given(column: pd.Series, text: Labels) -> Labels:
    """Numeric ids stay numbers, so that a table of results merges with the data."""
    return column.to_numpy() if column.dtype.kind in "iuf" else text


def _check_current_ages(columns: Columns, rows: _Rows, counting: Bools) -> None:
    why = (
        'ascertainment="min_cases" asks how likely each relative was to be a case by the age that '
        "they reached, at last contact or death."
    )
    follow_up = rows.history.follow_up
    dated = counting & rows.used & follow_up.exact
    if (unknown := counting & rows.used & np.isnan(rows.current_ages)).any():
        columns.problem(
            f"{why} That current_age is lacking for {unknown.sum():,} of the affected "
            f'({columns.rows(unknown)}). Give it, or use ascertainment="retrospective".'
        )
    elif dated.sum() >= 10 and np.mean((rows.current_ages == follow_up.upper)[dated]) > 0.9:
        warn(
            f"{why} For nearly all the affected, column {columns.column('current_age')!r} only "
            "repeats the age at onset, which raises the risks. Give the ages that they reached, or "
            'use ascertainment="retrospective".'
        )


def _check_onsets(columns: Columns, name: str, rows: _Rows, given: Bools) -> None:
    if name:
        require_onsets(columns, name, rows.history.follow_up.take(rows.used & ~given))
    elif not (rows.onset & ~given).any():
        who = "apart from tested probands, " if given.any() else ""
        raise DataError(
            f"There are no onsets to learn from: {who}nobody with a known age is affected in "
            f"column {columns.column('affected')!r}."
        )


def _warn_about_one_sex(
    name: str, options: Options, used: Bools, onset: Bools, sex: Labels
) -> None:
    """A disease of one sex, fitted as if everyone could have it, shows about half its risk."""
    if any(header_key(v) in ("sex", "gender") for v in options.hazards[name].variables):
        return
    for letter, other, words in (("F", "M", "men"), ("M", "F", "women")):
        spared, cases = used & (sex == other), np.count_nonzero(used & onset & (sex == letter))
        expected = cases * spared.sum() / max(np.count_nonzero(used & (sex == letter)), 1)
        if expected >= _TOO_FEW_ONSETS and (found := onset[spared].sum()) < expected / 20:
            with about(subject(name)):
                warn(
                    f"Only {found:,} of {spared.sum():,} {words} are affected, where the other "
                    f"sex's share would give {expected:.0f}. The risks are averages over both "
                    "sexes, and so too low for one. Put sex in the formula, split the table of "
                    f"rates by sex, or limit the disease with bp.Disease(sex={letter!r})."
                )


def _check_tests(columns: Columns, options: Options, possible: Bools) -> None:
    if not possible[:, 0].all():
        return
    if not options.estimates_sd:
        raise DataError(
            f"Nobody has a positive test in column {columns.column('carrier')!r}, so nothing ties "
            'the disease to the variant. For a polygene alone, pass polygene_sd="estimate" and '
            'formula="1".'
        )
    if any("carrier" in formula_variables(own.formula) for own in options.hazards.values()):
        warn(
            "Nobody has a positive test, so carriers are told from others only by how the disease "
            "clusters, which the polygene can mimic. Do not quote their risk. For the polygene "
            "alone, leave 'carrier' out of the formula, as in formula=\"1\"."
        )


def _report_gaps(columns: Columns, status: Floats, sex: Labels, lost: Bools) -> None:
    """Report half-known histories. People with neither age nor status only link the tree."""
    columns.unused(
        lost & ~np.isnan(status),
        "unused for want of an age, with neither an age at onset nor a current age",
        "Give as current_age an age by which each was affected, or at which each was still well.",
    )
    ages = [columns.ages(name, required=False) for name in ("age", "current_age")]
    columns.unused(
        lost & lacks_status(status, sex) & (np.fmax(*ages) > 0),
        f"unused for want of a status in column {columns.column('affected')!r}, despite an age",
        "Write 0 for those known to be unaffected.",
    )
