"""Warnings that the families contradict the fitted model, each with its remedy.

Each sets something observed against what the fit expects, given what the families were chosen for.
The tests' levels add up to about 3% for a study, and are shared among its diseases.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.designs.pedigree.cautions.counts import Shortfall, shortfalls
from bayespen.designs.pedigree.cautions.kinship import degree_of_kinship
from bayespen.designs.pedigree.cautions.residuals import FittedFamilies, Residuals
from bayespen.designs.pedigree.families import Families
from bayespen.errors import about, warn
from bayespen.hazard.options import HazardOptions

# One-sided levels: for the fault that a test is mainly meant for, and for the others.
_MAIN, _OTHER = 0.01, 0.004
# A large study shows differences that do not matter. Smaller ones than these pass: the ratio of
# observed to expected families with few cases, and the gap in that ratio between two groups.
_FAR_FEWER, _GAP = 0.7, 0.1


def warn_about_ascertainment(families: Families, parameters: Parameters) -> None:
    """Test a fit against its families."""
    fitted = FittedFamilies(families.pilot() or families, parameters)
    retrospective = fitted.rule == "retrospective"
    share = 0.5 if retrospective.any() and not retrospective.all() else 1.0
    degree = degree_of_kinship(fitted.pedigree, fitted.relationships, fitted.families.proband)
    if retrospective.any():
        for message in _judge_tests(fitted.test_results(retrospective), degree, share):
            warn(message)
    if retrospective.all():
        return
    chosen = next(
        (
            found
            for found in shortfalls(fitted)
            if found.p_value < _OTHER * share and found.observed < _FAR_FEWER * found.expected
        ),
        None,
    )
    if chosen:
        with about(chosen.subject):
            warn(_chosen_for_cases(chosen))
    share /= len(fitted.diseases)
    for disease in fitted.diseases:
        cases, polygene = fitted.cases(disease, ~retrospective), disease.hazard.options.polygene
        with about(disease.subject):
            if not polygene:
                _warn_about_clustering(fitted.clustering(disease), share)
            # Choosing families for their cases distorts these comparisons too.
            if not chosen:
                for message in _judge_cases(cases, degree, share, disease.hazard.options):
                    warn(message)


def _chosen_for_cases(found: Shortfall) -> str:
    few = f"have fewer than {found.cases} cases" if found.cases > 1 else "are without a case"
    if found.cases == 2 and found.fewest:
        few = "have a single case"
    rule = f"min_cases={found.min_cases}" if found.min_cases else f'ascertainment="{found.rule}"'
    share = f"Only {max(found.observed, 0.01):.0%}" if found.observed else "None"
    remedy = 'ascertainment="min_cases" with the number that a family had to have,'
    if found.fewest > max(found.min_cases, 1):
        remedy = f'ascertainment="min_cases" with min_cases={found.fewest}'
    elif found.rule == "none" and found.fewest:
        remedy = 'ascertainment="proband"'
    return (
        f"{share} of the families {few}, where the fit predicts "
        f"{found.expected:.0%}. They seem to have been chosen for having "
        f"{'more' if found.min_cases or found.cases == 1 else 'several'} cases, and {rule} then "
        f"overstates the risk. Use {remedy} if that is how they were chosen, or else "
        '"retrospective" with population=.'
    )


def _warn_about_clustering(scores: Residuals, share: float) -> None:
    if (z := scores.deviate(1.0)) > scores.critical(_OTHER * share):
        warn(
            f"Cases cluster in families beyond what the variant explains (z = {z:.1f}). Families "
            "found through a case then share other risk factors, which the fit credits to the "
            'variant. Add a polygene, with polygene_sd="estimate" or a published SD. An '
            "allele_frequency that is too low looks the same."
        )


def _judge_cases(
    cases: Residuals, degree: Floats, share: float, options: HazardOptions
) -> Iterator[str]:
    kinship, birth = _trends(cases, degree, _OTHER * share)
    counts = kinship.counts
    too_few = kinship.z < -cases.critical(_MAIN * share)
    probands = cases.judged & (degree == 0)
    if too_few and cases.deviate(probands) > cases.critical(_MAIN):
        yield (
            "Distant relatives have too few cases beside the probands, who have "
            f"{cases.counts(probands)}. The probands seem to have been chosen for having the "
            'disease, and ascertainment="none" then overstates the risk. Use "proband".'
        )
    elif too_few:
        others = [
            " Risk factors that close relatives share need polygene_sd=." * (not options.polygene),
            " A table of rates that is too high for these families looks the same."
            * bool(options.table),
        ]
        yield (
            f"Distant relatives have too few cases: {counts}. If their cases go unreported, the "
            "risks are too low. Leave their age and status blank where these were not confirmed, "
            "and keep their rows and tests. If the families were chosen for the cases among close "
            'relatives, use ascertainment="marked" or "retrospective".' + "".join(others)
        )
    elif kinship.z > cases.critical(_OTHER * share):
        yield (
            f"Distant relatives have too many cases: {counts}. If mainly the affected among them "
            "were recorded, the risks are too high. Add the unaffected with their ages, or leave "
            "all distant relatives' age and status blank."
        )
    z, counts = birth.z, birth.counts
    if abs(z) > cases.critical(_OTHER * share):
        yield (
            f"The disease's rates {'rise' if z > 0 else 'fall'} with the year of birth, beyond "
            f"what the model allows: {counts}. The risks then fit neither generation. {_BY_YEAR}"
        )


_BY_YEAR = (
    "Give population= a table of rates by calendar year as well as age, or add birth_year to the "
    "formula and ask for the risks at= one year."
)


def _judge_tests(tests: Residuals, degree: Floats, share: float) -> Iterator[str]:
    z = tests.deviate(1.0)
    if abs(z) > tests.critical(_MAIN * share) and abs(tests.ratio(tests.judged) - 1) > _GAP / 2:
        counts = f"the tested relatives include {tests.counts(tests.judged)}"
        if z > 0:
            yield (
                f"Too many tests are positive: {counts}. The retrospective likelihood needs every "
                "result. Enter the negative ones too, and leave blank those who were not tested, "
                "even if they must be carriers. An allele_frequency that is too low looks the same."
            )
        else:
            yield (
                f"Too few tests are positive: {counts}. Check that the untested are blank and not "
                "0, which would make the risks wrong. If the test misses carriers, give "
                "sensitivity=; if variants arise anew, mutation_rate=."
            )
        return
    kinship, birth = _trends(tests, degree, _OTHER * share)
    z, counts = kinship.z, kinship.counts
    if abs(z) > tests.critical(_OTHER * share):
        yield (
            f"Distant relatives' tests are positive too {'often' if z > 0 else 'seldom'}: "
            f"{counts}. Enter every result, negative or positive, leave the untested blank, and "
            "check how these people are related to the proband."
        )
    z, counts = birth.z, birth.counts
    if abs(z) > tests.critical(_OTHER * share):
        yield (
            f"Positive tests grow {'more' if z > 0 else 'less'} common with the year of birth, "
            f"beyond what the model allows: {counts}. Enter every result, negative or positive, "
            f"of every generation. If the disease's rates have changed: {_BY_YEAR}"
        )


class _Trend(NamedTuple):
    """The deviate of a trend in the residuals, its covariate, and two groups' counts in words."""

    z: float = 0.0
    along: Floats | None = None
    counts: str = ""


def _trends(residuals: Residuals, degree: Floats, level: float) -> tuple[_Trend, _Trend]:
    """By degree of kinship, and by year of birth.

    Distant relatives tend to be of other generations, so either fault shows in both. The weaker
    trend is kept only if the stronger one does not explain it.
    """
    trends = [_by_degree(residuals, degree), _by_birth(residuals)]
    weaker = int(abs(trends[1].z) < abs(trends[0].z))
    if abs(trends[weaker].z) > residuals.critical(level):
        z = residuals.deviate(trends[weaker].along, besides=trends[1 - weaker].along)
        trends[weaker] = trends[weaker]._replace(z=z * (z * trends[weaker].z > 0))
    return trends[0], trends[1]


def _by_degree(residuals: Residuals, degree: Floats) -> _Trend:
    """Those who married in count as second-degree. Beyond the third, all are alike."""
    distance = np.interp(np.where(np.isinf(degree), 2, degree), [1, 2, 3], [0, 1, 1.5])
    names = "first-degree relatives have", "the more distant"
    return _trend(residuals, distance, distance > 0, names)


def _by_birth(residuals: Residuals) -> _Trend:
    years = residuals.birth_year
    known = residuals.judged & np.isfinite(years) & (residuals.observed > 0)
    if not known.any():
        return _Trend()
    middle = np.floor(np.median(years[known]))
    names = f"those born up to {middle:.0f} have", "those born later"
    return _trend(residuals, years - years[known].mean(), years > middle, names)


def _trend(residuals: Residuals, along: Floats, second: Bools, names: tuple[str, str]) -> _Trend:
    known = residuals.judged & np.isfinite(along)
    groups = known & ~second, known & second
    first_ratio, second_ratio = map(residuals.ratio, groups)
    if not abs(second_ratio - first_ratio) > _GAP:
        return _Trend()
    counts = [
        f"{name} {residuals.counts(group)}" for name, group in zip(names, groups, strict=True)
    ]
    along = np.where(known, along, 0)
    return _Trend(residuals.deviate(along), along, ", and ".join(counts))
