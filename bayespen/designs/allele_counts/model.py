"""`bp.AlleleCounts`: its table, its priors and its PyMC model."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.special import logit, ndtri

from bayespen.data.rates.headers import words
from bayespen.data.table.columns import Codes, Columns, NaValues, role
from bayespen.data.table.roles import describe_roles
from bayespen.designs.allele_counts.fit import CountIntervals, CountsFit, VariantCounts
from bayespen.errors import check_choice, listing, warn
from bayespen.inference.graph import Graph
from bayespen.inference.model import Model
from bayespen.inference.priors import Prior, Priors, Uniform
from bayespen.inference.published import Published

_SIDES = ("case", "population")
_COUNTED = {
    "alleles": re.compile(r"\b(alleles?|chromosomes?|a[cn])\b"),
    "people": re.compile(
        r"\b(people|persons|individuals|carriers?|patients|subjects|samples|participants"
        r"|heterozygotes|cases|controls)\b"
    ),
}
# The SD of the log odds ratio. It allows thousandfold effects, and at such sizes it falls off
# about as Jeffreys's prior for the population's count does, which gives the intervals' coverage.
_LOG_ODDS_SD = 4.0


@dataclass(frozen=True)
class LogitNormal(Prior):
    mu: float
    sigma: float
    support = (0, 1)

    def family(self, pm: Any) -> Any:
        return pm.LogitNormal


class AlleleCounts(Model[CountsFit]):
    """Lifetime penetrance from each variant's counts in cases and in the population (Minikel 2016).

    Penetrance is the lifetime risk of the disease, times the variant's frequency in cases, over
    its frequency in the population. Both totals must count the same thing, people or alleles, in
    the same ancestry.

    Parameters
    ----------
    data
        One row for each variant.
    lifetime_risk
        The population's lifetime risk of the disease, as a fraction. Give a number, its 95%
        interval as ``(lower, upper)``, or ``(estimate, lower, upper)``.
    screened_controls
        Whether the population sample holds only people who never get the disease. By default it
        includes future cases, as gnomAD does.
    variant
        The column of variants' names.
    case_count
        The column of cases who carry the variant.
    case_total
        The column of cases who were tested for it.
    population_count
        The column of carriers in the population sample.
    population_total
        The column of that sample's size.
    missing
        "raise", or "drop" to leave out rows with a blank.
    na_values
        Codes that mean missing.
    codes
        What a column's values mean.

    Examples
    --------
    >>> import bayespen as bp, pandas as pd
    >>> counts = pd.DataFrame({
    ...     "variant": ["V210I", "M232R"], "case_count": [171, 67], "case_total": [1054, 1533],
    ...     "population_count": [2, 29], "population_total": [4795, 2685],
    ... })
    >>> fit = bp.AlleleCounts(counts, lifetime_risk=0.0002).fit_reference()
    >>> fit.penetrance()["estimate"].round(5).tolist()
    [0.07779, 0.00081]
    """

    _fit_class = CountsFit

    def __init__(
        self,
        data: pd.DataFrame,
        lifetime_risk: float | Sequence[float],
        *,
        screened_controls: bool = False,
        variant: str = role("variant"),
        case_count: str = role("case_count"),
        case_total: str = role("case_total"),
        population_count: str = role("population_count"),
        population_total: str = role("population_total"),
        missing: str = "raise",
        na_values: NaValues | None = (),
        codes: Codes = None,
    ) -> None:
        check_choice("screened_controls", screened_controls, (True, False))
        risk = _lifetime_risk(lifetime_risk)
        roles = {"variant": variant, "case_count": case_count, "case_total": case_total}
        roles |= {"population_count": population_count, "population_total": population_total}
        columns = Columns(data, roles, missing=missing, na_values=na_values, codes=codes)
        columns.require(*roles)
        names = columns.labels("variant")
        numbers = np.array([columns.counts(name) for name in list(roles)[1:]])
        counts, totals = numbers[::2], numbers[1::2]
        for side, count, total in zip(_SIDES, counts, totals, strict=True):
            columns.check(total == 0, f"{side}_total", "be above 0")
            both = (f"{side}_count", f"{side}_total")
            columns.check(count > total, both, "have a count no larger than its total")
        twice = pd.Series(names).where(columns.sound).duplicated(keep=False).to_numpy()
        fix = "Add up a variant's rows, or give each ancestry's row a name of its own."
        columns.check(twice, "variant", "name each variant once", fix)
        _check_units(columns)
        keep = columns.finish()
        self._columns, self._overview = columns.used, columns.overview()
        self._counts = VariantCounts(
            variants=tuple(names[keep]),
            counts=counts[:, keep],
            totals=totals[:, keep],
            lifetime_risk=risk,
            screened=bool(screened_controls),
        )
        _warn_about_counts(self._counts)

    def fit_reference(self) -> CountsFit:
        """The plain formula, at most 1, with confidence limits from the counts.

        Examples
        --------
        >>> import bayespen as bp
        >>> study = bp.simulate("allele_counts", variants=3, penetrance=0.01, random_seed=1)
        >>> table = bp.AlleleCounts(study.data, study.lifetime_risk).fit_reference().penetrance()
        >>> bool((table["lower"] < table["estimate"]).all())
        True
        """
        estimate = np.minimum(self._counts.formula(), 1)
        return self._fit("reference", {"penetrance": estimate}, CountIntervals(), {})

    def prior_sensitivity(self, *_: Any, **__: Any) -> NoReturn:
        """Not offered: compare `sample` under two priors on "penetrance" instead.

        Examples
        --------
        >>> import bayespen as bp, pymc as pm
        >>> study = bp.simulate("allele_counts", variants=3, penetrance=0.01, random_seed=1)
        >>> model = bp.AlleleCounts(study.data, study.lifetime_risk)
        >>> model.sample(priors={"penetrance": pm.Beta.dist(1, 9)}).penetrance()  # doctest: +SKIP
        """
        raise ValueError(
            "AlleleCounts has no risks by age to check. To see what the prior does, compare "
            'sample() with sample(priors={"penetrance": ...}), or with fit_reference().'
        )

    def _finish(self, fit: CountsFit) -> CountsFit:
        """A point estimate of 0 or 1 says only that a count was small."""
        if fit.method not in ("reference", "map"):
            return fit
        formula, variants = self._counts.formula(), np.array(self._counts.variants, dtype=object)
        estimate = np.where(np.isnan(formula), np.nan, fit.parameters["penetrance"])
        stuck = {
            "no case carries {}, so the estimate is 0": (formula == 0) & (estimate < 1e-6),
            "the formula gives more than 100% for {}, so the estimate is 100%": (formula > 1)
            & (estimate > 1 - 1e-6)
            & (self._counts.counts[1] > 0),
            "nobody in the population carries {}, so the estimate is 100%": (estimate > 1 - 1e-6)
            & (self._counts.counts[1] == 0),
        }
        if said := [text.format(listing(variants[at])) for text, at in stuck.items() if at.any()]:
            warn(f"{'; '.join(said)}. Quote the interval in its place, or use sample().")
        return replace(fit, parameters={"penetrance": estimate})

    @property
    def _curves(self) -> VariantCounts:
        return self._counts

    def _describe(self) -> dict[str, str]:
        counts, (risk, lower, upper) = self._counts, self._counts.lifetime_risk
        cases, others = (
            ("up to " if np.ptp(totals) else "") + f"{totals.max():,.0f}"
            for totals in counts.totals
        )
        number = len(counts.variants)
        return {
            "data": f"{number:,} variant{'s' * (number > 1)}, with totals of {cases} in cases and "
            f"{others} in {'screened controls' if counts.screened else 'the population'}",
            "columns": describe_roles(self._columns),
            "lifetime risk": f"{100 * risk:g}%"
            + f" (95% interval {100 * lower:g}% to {100 * upper:g}%)" * (lower < upper),
        }

    def _methods(self, method: str) -> str:
        return (
            "Lifetime penetrance was estimated from each variant's binomial counts in cases and in "
            + ("unaffected controls" if self._counts.screened else "the population")
            + f", given a lifetime risk of {self._describe()['lifetime risk']}"
            + " (Minikel et al. 2016)."
            + " Confidence limits combine Jeffreys intervals for the two frequencies on the log "
            "scale, by the method of variance estimates recovery." * (method == "reference")
        )

    def _default_priors(self) -> dict[str, Prior]:
        centre = float(logit(self._counts.lifetime_risk[0]))
        return {
            "penetrance": LogitNormal(centre, _LOG_ODDS_SD, about="centred on the lifetime risk"),
            "frequency": Uniform(0, 1, about="that a case or a non-case carries the variant"),
        }

    def _graph(self, priors: Priors) -> Graph:
        """Bayes's rule gives both frequencies from the penetrance, so that it cannot pass 1."""
        import pytensor.tensor as pt

        from bayespen.inference.compat import pm
        from bayespen.inference.pymc_model import observe

        if any(isinstance(prior, Published) for prior in priors.overrides.values()):
            raise ValueError("AlleleCounts takes PyMC distributions as priors, not a Published.")
        counts, (centre, lower, upper) = self._counts, logit(self._counts.lifetime_risk)
        with pm.Model(coords={"variant": counts.variants}) as model:
            log_odds = pm.Data("known_log_odds", np.array(centre))
            if lower < upper:
                # Two half-normals, so that the estimate is the median and both limits are met.
                z = pm.Normal("lifetime_risk_z", 0.0, 1.0)
                below, above = np.array([centre - lower, upper - centre]) / ndtri(0.975)
                log_odds = log_odds + z * pt.switch(z < 0, below, above)
            risk = pm.Deterministic("lifetime_risk", pt.sigmoid(log_odds))
            if priors.flat or "penetrance" in priors.overrides:
                ill = priors.variable("penetrance", dims="variant")
                spared = 1 - ill
            else:
                # Centred on the drawn risk, or many variants' priors together would move that.
                odds = log_odds + pm.Normal("log_odds_ratio", 0.0, _LOG_ODDS_SD, dims="variant")
                ill = pm.Deterministic("penetrance", pt.sigmoid(odds), dims="variant")
                spared = pt.sigmoid(-odds)
            either = priors.variable("frequency", dims="variant")
            # The frequencies p in cases and f in non-cases are as a to b, and p + f − pf = either.
            a, b = ill * (1 - risk), spared * risk
            scale = 2 * either / (a + b + pt.sqrt((a + b) ** 2 - 4 * a * b * either))
            in_cases, in_others = a * scale, b * scale
            if not counts.screened:
                in_others = risk * in_cases + (1 - risk) * in_others
            rows = 0.0
            for side, share, count, total in zip(
                _SIDES, (in_cases, in_others), counts.counts, counts.totals, strict=True
            ):
                with_it = pm.Data(f"{side}_count", count, dims="variant")
                without = pm.Data(f"{side}_total", total, dims="variant") - with_it
                # Where a count is 0 its term is 0, also at a frequency of 0 or 1.
                rows += with_it * pt.log(share + (count == 0))
                rows += without * pt.log1p((count == total) - share)
            observe(rows)
        # The search for a mode takes steps of about the size of each variant's own numbers.
        shares = (counts.counts + 0.5) / (counts.totals + 1)
        either.tag.unit = shares.max(axis=0) / np.sqrt(counts.counts.sum(axis=0) + 1)
        size = np.minimum(counts.lifetime_risk[0] * shares[0] / shares[1], 1)
        ill.tag.unit = size / np.sqrt(counts.counts.min(axis=0) + 1)
        bounds = {"lifetime_risk_z": (0.0, 0.0)}
        return Graph(model, ("penetrance",), bounds=bounds, low_rank=False)


def _lifetime_risk(given: Any) -> tuple[float, float, float]:
    """The estimate and its limits."""
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    valid = all(isinstance(value, Real) and 0 < float(value) < 1 for value in values)
    if valid and len(values) == 2:
        values.insert(0, float(np.sqrt(values[0] * values[1])))
    if valid and len(values) == 3 and values[0] < values[1] < values[2]:
        values = [values[1], values[0], values[2]]  # in order of size, they have one reading
    values *= 3 if len(values) == 1 else 1
    if not (valid and len(values) == 3 and values[1] <= values[0] <= values[2]):
        raise ValueError(
            "lifetime_risk must be a fraction between 0 and 1, such as 0.0002 for 0.02%, or "
            f"(lower, upper), or (estimate, lower, upper), not {given!r}."
        )
    return float(values[0]), float(values[1]), float(values[2])


def _check_units(columns: Columns) -> None:
    """Refuse alleles on one side and people on the other, which is wrong by a factor of 2."""
    units = {}
    for side in _SIDES:
        # A rare variant has as many alleles as carriers, so the total decides where it can.
        for header in map(columns.column, (f"{side}_total", f"{side}_count")):
            if found := [unit for unit, form in _COUNTED.items() if form.search(words(header))]:
                units[side] = header, found[0]
                break
    if len({unit for _, unit in units.values()}) > 1:
        (first, one), (second, other) = units.values()
        columns.problem(
            f"column {first!r} seems to count {one}, but column {second!r} {other}. That makes the "
            "penetrance wrong by a factor of 2. Give both totals as people, by halving a number of "
            "autosomal alleles, in columns that are named so."
        )


def _warn_about_counts(counts: VariantCounts) -> None:
    variants = np.array(counts.variants, dtype=object)
    if (unseen := ~counts.counts.any(axis=0)).any():
        warn(
            f"nobody carries {listing(variants[unseen])}, among the cases or in the population, so "
            "the counts say nothing of the penetrance."
        )
    if (impossible := counts.limits(0.999)[0] > 1).any():
        warn(
            f"{listing(variants[impossible])} would need a penetrance above 100% to be so much "
            "commoner in cases than in the population. Check lifetime_risk, and whether the cases "
            "are related, were chosen for their family history, or differ in ancestry."
        )
