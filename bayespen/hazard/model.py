"""A hazard model bound to a study's ages and covariates: its curves, priors and warnings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, Parameters
from bayespen.data.formulas.covariates import Covariates
from bayespen.data.formulas.formula import formula_variables
from bayespen.data.table.follow_up import FollowUp
from bayespen.errors import DataError, listing, warn
from bayespen.genetics.polygene import LARGEST_SD
from bayespen.hazard.baselines import Baseline, Grid, PopulationBaseline, TableBaseline
from bayespen.hazard.birth import BIRTH_PRIOR, BirthHazard
from bayespen.hazard.curves import GenotypeCurves
from bayespen.hazard.knots import ratio_basis
from bayespen.hazard.onsets import Onsets
from bayespen.hazard.options import HazardOptions
from bayespen.hazard.polygene import NO_POLYGENE, Polygene
from bayespen.hazard.ratio import BOUND, HazardRatio
from bayespen.hazard.records import Records
from bayespen.hazard.varying_ratio import VaryingRatio
from bayespen.inference.priors import Prior
from bayespen.splines import SplineBasis


@dataclass(frozen=True, eq=False)
class HazardModel:
    """What the NumPy likelihood and the PyMC graph are both built from."""

    options: HazardOptions
    curves: GenotypeCurves
    # The onsets that the baseline fits, and the hazard that takes any others, at birth.
    onsets: Onsets
    birth: BirthHazard | None
    # The ratio's spline where no prior smooths it, if the data cannot support all of its knots.
    kept_basis: SplineBasis | None = None

    @classmethod
    def build(
        cls,
        options: HazardOptions,
        follow_up: FollowUp,
        frame: pd.DataFrame,
        weights: Floats | None = None,
        sampling: Floats | None = None,
        oldest: float = 0.0,
    ) -> tuple["HazardModel", Ints]:
        """Fit knots and formula to the rows, and return the model with each row's profile.

        `frame` holds `options.variables`, and `weights` each row's share of a person in marginal
        risks. `sampling` holds sampling weights, whose scale does not matter. The baseline reaches
        the age `oldest`, for records beyond these rows.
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
        )
        covariates.warn_about_levels_without_onsets(profile, follow_up.affected)
        ratio = _hazard_ratio(options, covariates, onsets, youngest, last)
        first = float(follow_up.entry.min())
        curves = GenotypeCurves(
            first_age=first,
            last_age=last,
            groups=genotypes.groups,
            conditional_on=f"unaffected at {first:g}" if first > 0 else "",
            covariates=covariates,
            genotypes=genotypes,
            baseline=_baseline(options, onsets, ratio, max(oldest, last)),
            ratio=ratio.varying,
            columns=ratio.columns,
            reference=ratio.reference,
            centre=ratio.centre,
            polygene=options.polygene,
            disease=options.disease,
            has_birth_hazard=bool(at_birth.any()),
        )
        birth = _birth_hazard(options, sampling * at_birth) if at_birth.any() else None
        model = cls(options, curves, onsets, birth)
        if not (model.parameter_names or options.disease):
            raise ValueError(
                f"The table fixes the rates, so the formula {options.formula!r} leaves nothing to "
                'estimate. Add "carrier" to it, or pass polygene_sd="estimate".'
            )
        return model, profile

    @property
    def baseline(self) -> Baseline:
        return self.curves.baseline

    @property
    def ratio(self) -> HazardRatio:
        return self.curves.hazard_ratio

    @property
    def polygene(self) -> Polygene:
        return self.curves.polygene or NO_POLYGENE

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The variables of the graph that the curves take."""
        present = {
            "coefficient": self.ratio.names,
            "log_ratio": self.ratio.varying,
            "birth_hazard": self.birth,
            "polygene_sd": self.polygene.is_estimated,
        }
        names = *self.baseline.parameter_names, *filter(present.get, present)
        return tuple(self.curves.named(dict.fromkeys(names)))

    @property
    def bounds(self) -> dict[str, tuple[Any, Any]]:
        """Limits on the graph's free variables, inside which every likelihood has a maximum."""
        logs = ["birth_level", *(f"{gene}_splines" for gene in self.ratio.varying_genes)]
        limits = dict.fromkeys(logs, BOUND) | {"coefficient": BOUND / self.ratio.spans}
        largest = self.baseline.largest | {"polygene_sd": LARGEST_SD}
        positive = {name: (0, limit) for name, limit in largest.items()}
        return self.curves.named({name: (-end, end) for name, end in limits.items()} | positive)

    def grid(self, records: Records, counts: Floats | None) -> Grid:
        """Where the records read the baseline. `counts` are the people who have each, if not 1."""
        counts = np.ones(len(records)) if counts is None else counts
        edges, ages = records.edges, records.onset_ages
        onset_counts: Any = np.bincount(records.onset, counts, records.strata * len(ages) + 1)
        leaving = np.bincount(records.stop[: len(records)], counts, len(edges))
        at_risk = np.cumsum(leaving[::-1], dtype=float)[::-1]
        return Grid(edges, ages, records.strata, self.onsets, onset_counts[1:], at_risk[1:])

    def default_priors(self) -> dict[str, Prior]:
        """Every prior, by name."""
        priors = self.ratio.default_priors() | self.baseline.default_priors()
        priors |= self.polygene.default_priors()
        return self.curves.named(priors | ({"birth_level": BIRTH_PRIOR} if self.birth else {}))

    def describe(self) -> dict[str, str]:
        """Lines for printing a model."""
        lines = {
            "formula": self.options.formula,
            "inheritance": ", ".join(self.options.genotypes.inheritance),
            "baseline": self.baseline.describe()
            + (", of carriers" if self.ratio.reference else ""),
            "hazard ratio": self.ratio.describe(),
        }
        if self.curves.polygene:
            lines["hazard ratio"] += ", between people with the same polygene"
            sd = "estimated" if self.polygene.sd is None else f"{self.polygene.sd:g}"
            lines["polygene"] = f"SD {sd}; risks and hazards are averages over it"
        return lines | ({"at birth": "a share of each genotype is affected"} if self.birth else {})

    def warn_about_runaways(self, parameters: Parameters) -> None:
        """Say which parameters have no maximum-likelihood estimate."""
        for part in (self.ratio, self.baseline, self.polygene):
            for message in part.runaways(self.curves.own(parameters)):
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
    options: HazardOptions, covariates: Covariates, onsets: Onsets, youngest: float, oldest: float
) -> HazardRatio:
    genotypes, genes, varying = options.genotypes, _varying_genes(options, covariates), None
    if genes:
        if youngest == oldest:
            raise DataError('Everyone has the same age. Use hazard_ratio="constant".')
        basis = ratio_basis(onsets, youngest, oldest, options.interior_knots, options.degree)
        ages, shares = onsets.distribution
        varying = VaryingRatio(basis, genes, shares @ basis.b_splines(ages))
    reference = len(genotypes) - 1 if options.baseline_group == "carrier" else 0
    columns = _columns(options, covariates, [genotypes.genes[gene] for gene in genes])
    matrix = covariates.matrix(**genotypes.latent(reference))[:, columns]
    centre = covariates.weights @ matrix / covariates.weights.sum()
    return HazardRatio(covariates, genotypes, varying, columns, reference, centre)


def _varying_genes(options: HazardOptions, covariates: Covariates) -> tuple[int, ...]:
    genes = options.genotypes.genes
    absent = [gene for gene in genes if gene not in formula_variables(options.formula)]
    # A study without tests can still give the polygene's SD, and has no use for the gene.
    if absent and not (options.polygene and options.polygene.is_estimated):
        warn(
            f"The formula {options.formula!r} leaves out {listing(absent)}, so carriers get the "
            "same risk as non-carriers. That is of use only as a null model."
        )
    if options.hazard_ratio == "constant":
        return ()
    for gene in genes:
        if gene not in absent and gene not in covariates.terms:
            raise ValueError(
                f"A spline hazard ratio needs {gene!r} as a term of its own in the formula. Add "
                'it, or use hazard_ratio="constant".'
            )
    return tuple(index for index, gene in enumerate(genes) if gene not in absent)


def _columns(options: HazardOptions, covariates: Covariates, varying: list[str]) -> Ints:
    """The terms with a constant coefficient: not splines, nor what a table already settles."""
    kept = np.array([term not in varying for term in covariates.terms], dtype=bool)
    if options.table is None:
        return np.flatnonzero(kept)
    genotypes = options.genotypes
    matrix, *of_carriers = (covariates.matrix(**genotypes.latent(g)) for g in range(len(genotypes)))
    by_stratum = pd.DataFrame(matrix).groupby(options.table.rows_of(covariates.profiles))
    unsettled = (by_stratum.nunique() > 1).any().to_numpy()
    if options.population:
        return np.flatnonzero(kept & (unsettled | (matrix != of_carriers).any(axis=(0, 1))))
    if unsettled.any():
        raise ValueError(
            "The table fixes non-carriers' rates, so the formula cannot give them "
            f"{listing(np.array(covariates.terms)[unsettled])}. Split the table by that "
            "covariate, or keep it only in an interaction with the gene."
        )
    return np.flatnonzero(kept & ~matrix.any(axis=0))


def _baseline(
    options: HazardOptions, onsets: Onsets, ratio: HazardRatio, oldest: float
) -> Baseline:
    if options.table is None:
        return options.form.for_study(onsets, oldest, options.baseline_knots)
    if options.incidence and not options.polygene:
        return TableBaseline(options.incidence)
    # Under a polygene, non-carriers' rates are those of a population without carriers.
    shares = (
        np.array(options.genotype_shares) if options.population else np.eye(len(ratio.genotypes))[0]
    )
    return PopulationBaseline.build(options.table, ratio, shares, options.polygene, oldest)
