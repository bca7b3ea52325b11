"""From one disease's arguments of `KnownPenetrance` to its checked curves."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayespen.counselling.figures import (
    HIGHEST_RISK,
    Figures,
    read_figures,
)
from bayespen.counselling.known_curves import OLDEST, KnownCurves
from bayespen.data.formulas.covariates import Covariates
from bayespen.data.rates.life_table import LifeTable
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import SEXES, key_of, text_of
from bayespen.errors import (
    DataError,
    about,
    warn,
)
from bayespen.genetics.genes import Genes
from bayespen.genetics.polygene import LARGEST_SD, POINTS, WEIGHTS
from bayespen.hazard.genotypes import Genotypes
from bayespen.hazard.terms.polygene import Polygene

QUANTITIES = ("hazard_ratio", "risk", "rates")
TABLES = ("population", "incidence")
# Tables that are asked for no year of birth are for people of this age in a registry's last year.
_USUAL_AGE = 50


def disease_curves(
    choices: Mapping[str, Any], genes: Genes, sex: Any, disease: str
) -> tuple[KnownCurves, Any]:
    """A disease's curves, and the one sex that can have it, if its tables have only one."""
    genotypes = Genotypes.of(genes.names, genes.inheritance)
    quantity: Any = next(key for key in QUANTITIES if key in choices)
    with about(quantity):
        figures = read_figures(quantity, choices[quantity], genotypes, choices["ci_prob"])
    figures, table = _baseline(figures, choices)
    shares: Any = np.eye(len(genotypes))[[0, 0]]
    if table is not None and "population" in choices:
        if any(isinstance(value, str) for value in genes.allele_frequency):
            raise ValueError(
                "With a frequency for each family there is no one population. Pass the rates as "
                "incidence=, which for rare variants differs little."
            )
        shares = genes.model().shares[0, :2]
        shares = shares if genes.x_linked else shares[[0, 0]]

    people, weights = _population(
        figures, table, str(choices["birth_year"]), by_sex=(shares[0] != shares[1]).any()
    )
    if "sex" in people:
        sex = sex or (people["sex"][0] if people["sex"].nunique() == 1 else None)
        kept = (people["sex"] == sex) | (sex is None)
        if not kept.any():
            raise ValueError(f"The disease is limited to sex {sex!r}, which its tables lack.")
        people, weights = people[kept], weights[kept]
    last = min(figures.last_age, OLDEST if table is None else table.edges[-1], OLDEST)
    if figures.open_ended and last < figures.end.max():
        raise DataError(f"The rates end at age {last:g}, before the published risk's age.")
    ages = [*np.arange(last), *figures.start, *figures.end, *([] if table is None else table.edges)]
    curves = KnownCurves(
        first_age=0.0,
        last_age=last if figures.has_ages else OLDEST,
        groups=genotypes.groups,
        covariates=Covariates.build(None, people, latent={}, weights=weights, carried=list(people))[
            0
        ],
        conditional_on=f"sex = {sex}" if sex else "",
        disease=disease,
        genotypes=genotypes,
        polygene=_polygene(choices.get("polygene_sd", 0)),
        has_birth_hazard=not figures.has_ages,
        figures=figures,
        edges=np.unique(np.minimum([*ages, last], last)),
        table=table,
        shares=shares,
        conditional=choices["ratio_is"] == "conditional",
    )
    _check(curves)
    return curves, sex


def _baseline(figures: Figures, choices: Mapping[str, Any]) -> tuple[Figures, LifeTable | None]:
    """The rates beside which the figures stand. A number there makes the trait one without ages."""
    name = next((key for key in TABLES if key in choices), None)
    has_noncarriers = [
        0 in figures.genotype[figures.level == x] for x in range(len(figures.levels))
    ]
    if all(has_noncarriers):
        if name:
            warn(f"{name} is not used, because {figures.quantity} has non-carriers' own figures.")
        return figures, None
    if name is None or any(has_noncarriers):
        raise ValueError(
            "Give everyone's rates as population= or non-carriers' as incidence=: a table by age, "
            "or one risk for a trait without ages. Or give figures for the group 'noncarrier'."
        )
    given = choices[name]
    if not isinstance(given, Real):
        if not figures.has_ages:
            raise ValueError(
                f"{name} is by age, so say by what age the risk is, as in risk={{70: 0.45}}. "
                f"For a trait without ages, give {name} as one risk too."
            )
        known, born = ["sex", *figures.levels], choices["birth_year"] and str(choices["birth_year"])
        known += [born] if born else []
        return figures, LifeTable.from_frame(given, f"the {name} table", known, birth_year=born)
    if not 0 <= float(given) < 1:
        raise ValueError(
            f"{name} must be a table of rates, or a probability below 1, not {given!r}."
        )
    if figures.quantity == "hazard_ratio" and np.isinf(figures.end).all():
        figures = replace(figures, end=np.ones(len(figures)), has_ages=False)
    if figures.has_ages:
        raise ValueError(
            f"{figures.quantity} is by age, so {name} must be a table of rates by age."
        )
    hazard = -np.log1p(-min(float(given), HIGHEST_RISK))
    return figures, LifeTable(np.array([0.0, 1.0]), np.array([[hazard]]), pd.DataFrame(index=[0]))


def _population(
    figures: Figures, table: LifeTable | None, born: str, by_sex: bool
) -> tuple[pd.DataFrame, Any]:
    """Each combination of the tables' levels, and its weight in an average over them."""
    levels: dict[str, list[Any]] = {}
    frames = [figures.levels, *([] if table is None else [table.levels])]
    for name, column in (item for frame in frames for item in frame.items()):
        values = list(column.unique())
        if header_key(name) == "sex":
            name, values = (
                "sex",
                sorted({SEXES.get(key_of(x).removesuffix("s"), text_of(x)) for x in values}),
            )
        if header_key(name) not in map(header_key, levels):
            levels[str(name)] = values
    if by_sex:
        levels.setdefault("sex", ["F", "M"])
    usual = None
    if table is not None and table.years:
        usual = table.years[1] - _USUAL_AGE
        levels[born] = sorted({usual, table.years[0] - 100, table.years[1]})
    if not levels:
        return pd.DataFrame(index=[0]), np.ones(1)
    people = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(
        index=False
    )
    return people, np.ones(len(people)) if usual is None else 1.0 * (
        people[born] == usual
    ).to_numpy()


def _polygene(sd: Any) -> Polygene | None:
    if isinstance(sd, bool) or not isinstance(sd, Real) or not 0 <= float(sd) <= LARGEST_SD:
        raise ValueError(
            f"polygene_sd must be a number from 0 to {LARGEST_SD:g}, not {sd!r}. It is the SD of "
            "the log hazard ratio, not its variance: about 1.3 for breast cancer."
        )
    return Polygene(POINTS, WEIGHTS, float(sd)) if sd else None


def _check(curves: KnownCurves) -> None:
    """Solve for the hazards once, so that figures which contradict the rates are refused now."""
    values, profiles = curves.figures.values, curves.covariates.profiles
    fix = "Check the unit of the rates and allele_frequency, or pass the rates as incidence=."
    with np.errstate(all="ignore"):
        if reason := curves.unmet(values[0], profiles):
            raise DataError(f"The population's rates cannot hold this penetrance: {reason}. {fix}")
        if curves.figures.uncertain.any() and (
            reason := curves.unmet(np.fmax(*values[::2]), profiles)
        ):
            warn(f"At the upper limits {reason}, so upper limits here are too low. {fix}")
    typed, last = curves.named({"typed": values[:1]}), np.array([curves.last_age])
    *carriers, others = (curves.risk(typed, last, group, profiles) for group in curves.groups)
    if curves.figures.quantity != "hazard_ratio" and (np.array(carriers) < 0.9 * others).all():
        warn(
            f"Carriers' risk, at most {100 * np.max(carriers):.2g}%, is below non-carriers' "
            f"{100 * others.max():.2g}%, so the variant is taken to protect, which reverses every "
            "grade. Check the units of both tables."
        )


def describe_disease(curves: KnownCurves, choices: Mapping[str, Any], sex: Any) -> dict[str, str]:
    figures = curves.figures
    text = {"hazard_ratio": "hazard ratio", "risk": "risk", "rates": "rate"}[figures.quantity]
    text = f"{text} {figures.values[0, 0]:g}" if len(figures) == 1 else f"{len(figures)} {text}s"
    if figures.has_ages and figures.quantity == "risk" and len(figures) == 1:
        text += f" by age {figures.end[0]:g}"
    text += f", by {', '.join(figures.levels)}" * (len(figures.levels) > 1)
    if not figures.has_ages:
        text += ", for a trait without ages"
    elif curves.last_age < OLDEST:
        text += f", to age {curves.last_age:g}"
    if (first := max(figures.start[rows[0]] for rows in figures.series())) > 0:
        text += f"; as non-carriers before the first band, at {first:g}"
    lines = {"penetrance": text} | ({"sex": f"{sex} only"} if sex else {})
    if (table := curves.table) is not None:
        name = next(key for key in TABLES if key in choices)
        rates = table.describe() if figures.has_ages else f"risk {choices[name]:g}"
        if table.years:
            rates += f"; tables without a birth_year are for {table.years[1] - _USUAL_AGE}"
        lines["population" if name == "population" else "non-carriers"] = rates
    lines["polygene"] = "none"
    if curves.polygene:
        lines["polygene"] = f"SD {curves.polygene.sd:g}; risks and rates are averages over it"
        if figures.quantity == "hazard_ratio":
            between = "people with the same polygene" if curves.conditional else "such averages"
            lines["polygene"] += f", and the typed ratio is between {between}"
    return lines
