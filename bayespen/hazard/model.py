"""A hazard model bound to a study's ages and covariates: its curves, priors and warnings."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, Parameters
from bayespen.data.formulas.age_factors import Bands, Slope
from bayespen.data.formulas.covariates import Covariates
from bayespen.data.formulas.formula import formula_variables
from bayespen.data.table.follow_up import FollowUp
from bayespen.errors import DataError, listing, warn
from bayespen.hazard.baselines import Baseline, PopulationBaseline, TableBaseline
from bayespen.hazard.birth import BIRTH_PRIOR, BirthHazard
from bayespen.hazard.curves import GenotypeCurves, prefixed, without_prefix
from bayespen.hazard.knots import ratio_basis
from bayespen.hazard.onsets import Onsets
from bayespen.hazard.options import HazardOptions
from bayespen.hazard.ratio import HazardRatio
from bayespen.hazard.terms.coefficients import AgeCoefficients, Coefficients
from bayespen.hazard.terms.polygene import Polygene
from bayespen.hazard.terms.pooled import Pooled
from bayespen.hazard.terms.spline import Spline, VaryingRatio
from bayespen.hazard.terms.term import BOUND, Term
from bayespen.inference.priors import Prior
from bayespen.results.uncertainty import one_draw
from bayespen.splines import SplineBasis


@dataclass(frozen=True, eq=False)
class HazardModel:
    """A baseline and a list of terms, from which likelihood, graph and curves follow."""

    options: HazardOptions
    baseline: Baseline
    ratio: HazardRatio
    # The onsets that the baseline fits, and the hazard that takes any others, at birth.
    onsets: Onsets
    birth: BirthHazard | None
    # The ages between which somebody is followed.
    first_age: float
    last_age: float

    @classmethod
    def build(
        cls,
        options: HazardOptions,
        follow_up: FollowUp,
        frame: pd.DataFrame,
        weights: Floats | None = None,
        sampling: Floats | None = None,
        oldest: float = 0.0,
        genotype_shares: Floats | None = None,
        probabilities: Floats | None = None,
    ) -> tuple["HazardModel", Ints]:
        """Fit knots and formula to the rows, and return the model with each row's profile.

        `frame` holds `options.variables`, and `weights` each row's share of a person in marginal
        risks. `sampling` holds sampling weights, whose scale does not matter. The baseline reaches
        the age `oldest`, for records beyond these rows. `genotype_shares` replaces that option with
        the shares in the population that each row comes from. Pooled terms need each row's
        `probabilities` of the genotypes.
        """
        sampling = np.ones(len(follow_up)) if sampling is None else sampling / sampling.mean()
        weights = sampling if weights is None else weights * sampling
        at_birth = _left_to_birth_hazard(options, follow_up)
        later = follow_up.take(~at_birth)
        onsets = Onsets.of(later, sampling[~at_birth])
        observed = np.concatenate([later.lower[later.lower > 0], later.upper[later.affected]])
        youngest, last = float(min(observed.min(), onsets.ages[0])), float(observed.max())
        if options.baseline != "step" and max(oldest, last) > 1e6 * np.median(observed):
            raise DataError(
                f"The oldest age, {max(oldest, last):g}, is over a million times the median, and "
                "no smooth hazard can span both. Correct it, or name it in na_values."
            )
        genotypes = options.genotypes
        covariates, profile = Covariates.build(
            options.formula,
            frame,
            latent=genotypes.ranges,
            weights=weights,
            carried=options.variables,
            by_genotype=True,
        )
        covariates.warn_about_levels_without_onsets(profile, follow_up.affected)
        first = float(follow_up.entry.min())
        pooled = []
        if covariates.groups:
            assert probabilities is not None
            counts: list[Any] = [
                np.array([np.bincount(profile, rows * chances) for chances in probabilities.T])
                for rows in (weights, sampling * follow_up.affected)
            ]
            for position in range(len(covariates.groups)):
                pooled.append(Pooled.for_study(covariates, genotypes, position, *counts))
        ratio = _hazard_ratio(options, covariates, onsets, youngest, last, pooled)
        _check_bands(ratio, first, last)
        shares = np.array([options.genotype_shares])
        if genotype_shares is not None:
            shares = np.column_stack([np.bincount(profile, weights * x) for x in genotype_shares.T])
            shares /= shares.sum(axis=1, keepdims=True)
        baseline = _baseline(options, onsets, ratio, shares, max(oldest, last))
        birth = _birth_hazard(options, sampling * at_birth) if at_birth.any() else None
        return cls(options, baseline, ratio, onsets, birth, first, last), profile

    @cached_property
    def curves(self) -> GenotypeCurves:
        """The map from this model's parameters to its results."""
        return GenotypeCurves.of(
            self.baseline,
            self.ratio,
            first_age=self.first_age,
            last_age=self.last_age,
            conditional_on=f"unaffected at {self.first_age:g}" if self.first_age > 0 else "",
            disease=self.options.disease,
            has_birth_hazard=self.birth is not None,
        )

    @property
    def polygene(self) -> Polygene:
        """The polygene, or one with a single level and no effect."""
        return self.ratio.polygene

    def with_kept_basis(self, basis: SplineBasis | None) -> "HazardModel":
        """The model whose spline has only this basis wherever no prior smooths it."""
        terms = (
            replace(t, kept_basis=basis) if isinstance(t, Spline) else t for t in self.ratio.terms
        )
        return replace(self, ratio=replace(self.ratio, terms=tuple(terms)))

    def named(self, entries: dict[str, Any]) -> dict[str, Any]:
        """Parameters, priors or bounds under the names that they have among several diseases'."""
        return prefixed(self.options.disease, entries)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The variables of the graph that the curves take."""
        names = [*self.baseline.parameter_names]
        names += [name for term in self.ratio.terms for name in term.parameter_names]
        return tuple(self.named(dict.fromkeys(names + ["birth_hazard"] * bool(self.birth))))

    @property
    def bounds(self) -> dict[str, tuple[Any, Any]]:
        """Limits on the graph's free variables, inside which every likelihood has a maximum."""
        bounds = {name: (0, limit) for name, limit in self.baseline.largest.items()}
        bounds |= {name: ends for term in self.ratio.terms for name, ends in term.bounds().items()}
        return self.named(bounds | {"birth_level": (-BOUND, BOUND)})

    @property
    def _parts(self) -> list[Term | Baseline]:
        return [*self.ratio.terms, self.baseline]

    def default_priors(self) -> dict[str, Prior]:
        """Every prior, by name."""
        priors = {
            name: prior for part in self._parts for name, prior in part.default_priors().items()
        }
        return self.named(priors | ({"birth_level": BIRTH_PRIOR} if self.birth else {}))

    def describe(self) -> dict[str, str]:
        """Lines for printing a model."""
        ratio, exposures = self.ratio, self.ratio.covariates.start_ages
        shapes = [ratio.spline.describe()] if ratio.spline else []
        shapes += ["by age as in the formula"] * len(ratio.of_kind(AgeCoefficients))
        lines = {
            "formula": self.options.formula,
            "inheritance": ", ".join(dict.fromkeys(self.options.genotypes.inheritance)),
            "baseline": self.baseline.describe() + (", of carriers" if ratio.reference else ""),
            "hazard ratio": "; ".join(shapes) or "constant",
        }
        if self.options.polygene:
            lines["hazard ratio"] += ", between people with the same polygene"
            sd = "estimated" if self.polygene.sd is None else f"{self.polygene.sd:g}"
            lines["polygene"] = f"SD {sd}; risks and hazards are averages over it"
        if pooled := ratio.of_kind(Pooled):
            lines["pooled"] = "; ".join(f"{t.group.name}, {t.size:,} levels" for t in pooled)
        if exposures:
            lines["exposures"] = (
                f"risks are those of the never exposed, unless at= gives {listing(exposures)}"
            )
        return lines | ({"at birth": "a share of each genotype is affected"} if self.birth else {})

    def warn_about_runaways(self, parameters: Parameters) -> None:
        """Say which parameters have no maximum-likelihood estimate."""
        draw = one_draw(without_prefix(self.options.disease, parameters))
        for part in self._parts:
            for message in part.runaway_messages(draw):
                warn(message)


def _birth_hazard(options: HazardOptions, weights: Floats) -> BirthHazard:
    genotypes = options.genotypes
    named = np.isin(genotypes.genes, formula_variables(options.formula))
    classes = np.unique(genotypes.values * named, axis=0, return_inverse=True)[1].ravel()
    return BirthHazard(float(weights.mean()), np.eye(classes.max() + 1)[classes])


def _left_to_birth_hazard(options: HazardOptions, follow_up: FollowUp) -> Bools:
    """The onsets at birth, if the baseline is one that cannot jump there and is not known."""
    at_birth = follow_up.at_birth
    if (np.where(follow_up.affected, follow_up.upper, follow_up.lower) == follow_up.entry).all():
        raise DataError("Nobody is followed for any time, so there is no risk by age to fit.")
    if at_birth.any() and options.table:
        warn(
            f"{at_birth.sum():,} onsets are at age 0. A baseline that follows a table has no share "
            "affected at birth, so they count as onsets in its first band. If they are congenital "
            "cases, early risks are too low and later ones may be too high: fit without the table."
        )
    if options.table or not options.form.needs_birth_hazard:
        return np.zeros_like(at_birth)
    if at_birth[follow_up.affected].all():
        raise DataError(
            f"All {at_birth.sum():,} onsets are at age 0, so there is no hazard by age to fit. If "
            "0 stands for an unknown age, give an age by which each was affected. For the share "
            'affected at birth, use KinCohort with baseline="step" and hazard_ratio="constant".'
        )
    return at_birth


def _hazard_ratio(
    options: HazardOptions,
    covariates: Covariates,
    onsets: Onsets,
    youngest: float,
    oldest: float,
    pooled: list[Pooled],
) -> HazardRatio:
    genotypes, genes, spline = options.genotypes, _genes_with_splines(options, covariates), None
    reference = len(genotypes) - 1 if options.baseline_group == "carrier" else 0
    if genes:
        if youngest == oldest:
            raise DataError('Everyone has the same age. Use hazard_ratio="constant".')
        basis = ratio_basis(onsets, youngest, oldest, options.interior_knots, options.degree)
        ages, shares = onsets.distribution
        varying = VaryingRatio(basis, genes, shares @ basis.b_splines(ages))
        spline = Spline(varying, genotypes, reference, onsets)
    free = _free_columns(options, covariates, [genotypes.genes[gene] for gene in genes])
    by_age = np.array(
        [any(f.expression.by_age for f in covariates.factors_of(c)) for c in free], bool
    )
    matrix = covariates.matrix(**genotypes.latent(reference))[:, free[~by_age]]
    centre = covariates.weights @ matrix / covariates.weights.sum()
    constant = Coefficients(covariates, genotypes, free[~by_age], centre)
    return HazardRatio.of(
        constant, reference, spline, free[by_age], oldest, [*pooled, options.polygene]
    )


def _genes_with_splines(options: HazardOptions, covariates: Covariates) -> tuple[int, ...]:
    """A gene whose course over age the formula gives has no spline besides."""
    genes = options.genotypes.genes
    absent = [gene for gene in genes if gene not in formula_variables(options.formula)]
    # A study without tests can still give the polygene's SD, and has no use for the gene.
    if absent and not (options.polygene and options.polygene.is_estimated):
        warn(
            f"The formula {options.formula!r} leaves out {listing(absent)}, so carriers get the "
            "same risk as non-carriers. That is of use only as a null model."
        )
    products = [
        [f.expression for f in covariates.factors_of(c)] for c in range(len(covariates.terms))
    ]
    shaped = set()
    for gene in genes:
        with_gene = [p for p in products if any(gene in factor.variables for factor in p)]
        if any(factor.by_age or factor.is_exposure for p in with_gene for factor in p):
            shaped.add(gene)
        slopes = [any(isinstance(factor.by_age, Slope) for factor in p) for p in with_gene]
        if slopes and all(slopes):
            warn(
                f"The formula gives {gene!r} a slope but no level, which fixes its hazard ratio at "
                f"1 at the slope's own age. Write * in place of :, as in '{gene} * slope(50)'."
            )
    for group in covariates.groups:
        genetic = [factor.text for factor in group.slope if factor.text in genes]
        for gene in genetic:
            if not any(gene in factor.variables for product in products for factor in product):
                raise ValueError(
                    f"({group.name}) gives each level's departure from the common effect of "
                    f"{gene!r}, which the formula lacks. Add '{gene} +' to it."
                )
    if options.hazard_ratio == "constant":
        return ()
    wanted = [gene for gene in genes if gene not in absent and gene not in shaped]
    if shaped and not wanted and (options.interior_knots is not None or options.degree != 3):
        warn("interior_knots and degree are ignored, because the formula gives the ratio by age.")
    for gene in wanted:
        if gene not in covariates.terms:
            raise ValueError(
                f"A spline hazard ratio needs {gene!r} as a term of its own in the formula. Add "
                'it, or use hazard_ratio="constant".'
            )
    return tuple(map(genes.index, wanted))


def _free_columns(options: HazardOptions, covariates: Covariates, with_splines: list[str]) -> Ints:
    """The formula's columns that need a coefficient: not splines, nor what a table settles."""
    kept = np.array([term not in with_splines for term in covariates.terms], dtype=bool)
    if options.table is None:
        return np.flatnonzero(kept)
    genotypes = options.genotypes
    matrix, *of_others = (
        covariates.matrix(None, phase, **genotypes.latent(genotype))
        for genotype in range(len(genotypes))
        for phase in covariates.phases
    )
    by_stratum = pd.DataFrame(matrix).groupby(options.table.rows_of(covariates.profiles))
    unsettled = (by_stratum.nunique() > 1).any().to_numpy()
    if options.population:
        return np.flatnonzero(kept & (unsettled | (matrix != of_others).any(axis=(0, 1))))
    if unsettled.any():
        raise ValueError(
            "The table fixes non-carriers' rates, so the formula cannot give them "
            f"{listing(np.array(covariates.terms)[unsettled])}. Split the table by that "
            "covariate, or keep it only in an interaction with the gene."
        )
    return np.flatnonzero(kept & ~matrix.any(axis=0))


def _check_bands(ratio: HazardRatio, first: float, last: float) -> None:
    for factor in ratio.covariates.factors:
        bands = factor.expression.by_age
        if isinstance(bands, Bands) and not first < bands.edges[0] <= bands.edges[-1] < last:
            raise DataError(
                f"{factor.text} has a band in which nobody is followed: the study's ages run from "
                f"{first:g} to {last:g}. Give ages inside that range, in the data's own unit."
            )


def _baseline(
    options: HazardOptions, onsets: Onsets, ratio: HazardRatio, shares: Floats, oldest: float
) -> Baseline:
    if options.table is None:
        return options.form.for_study(onsets, oldest, options.baseline_knots)
    options.table.check_ages(oldest)
    if options.incidence and not options.polygene:
        # The likelihood reads the first strata, so the study's own come first.
        baseline = TableBaseline(options.incidence)
        studied = np.isin(
            np.arange(baseline.n_strata), baseline.strata_of(ratio.covariates.profiles)
        )
        return baseline.within(np.argsort(~studied, kind="stable"))
    # Under a polygene, non-carriers' rates are those of a population without carriers.
    shares = shares if options.population else np.eye(len(ratio.genotypes))[:1]
    return PopulationBaseline.build(options.table, ratio, shares, oldest)
