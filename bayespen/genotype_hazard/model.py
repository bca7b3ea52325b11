"""A hazard model bound to a study's ages and covariates: its curves, priors and warnings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, Parameters
from bayespen.data.formulas.covariates import Covariates
from bayespen.data.formulas.formula import formula_variables
from bayespen.data.rates.life_table import LifeTable
from bayespen.data.table.follow_up import FollowUp
from bayespen.errors import DataError, check_choice, check_count, listing, warn
from bayespen.genotype_hazard.baselines import (
    Baseline,
    SplineBaseline,
    StepBaseline,
    TableBaseline,
    WeibullBaseline,
)
from bayespen.genotype_hazard.curves import GenotypeCurves, VaryingRatio
from bayespen.genotype_hazard.genotypes import Genotypes
from bayespen.genotype_hazard.knots import Knots, baseline_basis, ratio_basis
from bayespen.genotype_hazard.onsets import Onsets
from bayespen.inference import log_spline
from bayespen.inference.priors import Prior

# Maximum likelihood keeps log hazard ratios within ±BOUND, and one past RUNAWAY is reported.
BOUND, RUNAWAY = 30.0, 15.0
# Likewise for a Weibull's shape, which is infinite if every onset comes at the last age.
LARGEST_SHAPE, RUNAWAY_SHAPE = 1000.0, 100.0


@dataclass(frozen=True)
class HazardOptions:
    """The user's choices, checked."""

    genotypes: Genotypes
    formula: str = "carrier"
    hazard_ratio: str = "spline"
    interior_knots: Knots = None
    degree: int = 3
    baseline: str = "spline"
    baseline_knots: Knots = None
    baseline_group: str = "noncarrier"
    # Non-carriers' rates, which replace the baseline.
    incidence: LifeTable | None = None

    def __post_init__(self) -> None:
        check_choice("hazard_ratio", self.hazard_ratio, ("spline", "constant"))
        check_choice("baseline", self.baseline, ("step", "spline", "weibull"))
        check_choice("baseline_group", self.baseline_group, ("noncarrier", "carrier"))
        check_count("degree", self.degree, most=5)
        if self.hazard_ratio == "constant" and self.interior_knots is not None:
            raise ValueError('interior_knots has no use with hazard_ratio="constant".')
        if self.baseline != "spline" and self.baseline_knots is not None:
            raise ValueError('baseline_knots needs baseline="spline".')

    @property
    def full_formula(self) -> str:
        """The formula, with the covariates that split the incidence table."""
        levels = [] if self.incidence is None else list(self.incidence.levels)
        absent = [name for name in levels if name not in formula_variables(self.formula)]
        return " + ".join([self.formula, *(f"C(`{name}`)" for name in absent)])

    @property
    def variables(self) -> list[str]:
        """The columns to read as covariates."""
        return [v for v in formula_variables(self.full_formula) if v not in self.genotypes.genes]


@dataclass(frozen=True, eq=False)
class HazardModel:
    """What the NumPy likelihood and the PyMC graph are both built from."""

    options: HazardOptions
    curves: GenotypeCurves
    # The onsets that the baseline fits, and the share of rows that it leaves to `birth_hazard`.
    onsets: Onsets
    share_at_birth: float

    @classmethod
    def build(
        cls,
        options: HazardOptions,
        follow_up: FollowUp,
        frame: pd.DataFrame,
        weights: Floats | None = None,
        sampling: Floats | None = None,
    ) -> tuple["HazardModel", Ints]:
        """Fit knots and formula to the rows, and return the model with each row's profile.

        `frame` holds `options.variables`, and `weights` each row's share of a person in marginal
        risks. `sampling` holds sampling weights, whose scale does not matter.
        """
        affected = follow_up.affected
        sampling = np.ones(len(follow_up)) if sampling is None else sampling / sampling.mean()
        weights = sampling if weights is None else weights * sampling
        at_birth = _left_to_birth_hazard(options, follow_up)
        later = follow_up.take(~at_birth)
        onsets = Onsets.of(later, sampling[~at_birth])
        observed = np.concatenate([later.lower[later.lower > 0], later.upper[later.affected]])
        youngest, oldest = float(min(observed.min(), onsets.ages[0])), float(observed.max())
        if options.baseline != "step" and oldest > 1e6 * np.median(observed):
            raise DataError(
                f"The oldest age, {oldest:g}, is over a million times the median, and no smooth "
                "hazard can span both. Correct it, or name it in na_values if it is a code."
            )
        genotypes = options.genotypes
        covariates, profile = Covariates.build(
            options.full_formula, frame, latent=genotypes.ranges, weights=weights
        )
        covariates.warn_about_levels_without_onsets(profile, affected)
        varying = _varying_genes(options, covariates)
        ratio = None
        if varying:
            if youngest == oldest:
                raise DataError('Everyone has the same age. Use hazard_ratio="constant".')
            basis = ratio_basis(onsets, youngest, oldest, options.interior_knots, options.degree)
            ages, shares = onsets.distribution
            ratio = VaryingRatio(basis, varying, shares @ basis.b_splines(ages))
        reference = len(genotypes) - 1 if options.baseline_group == "carrier" else 0
        columns = _columns(options, covariates, [genotypes.genes[gene] for gene in varying])
        matrix = covariates.matrix(**genotypes.latent(reference))[:, columns]
        first = float(follow_up.entry.min())
        curves = GenotypeCurves(
            first_age=first,
            last_age=oldest,
            groups=genotypes.groups,
            conditional_on=f"unaffected at {first:g}" if first > 0 else "",
            covariates=covariates,
            genotypes=genotypes,
            baseline=_baseline(options, onsets, oldest),
            ratio=ratio,
            columns=columns,
            reference=reference,
            centre=covariates.weights @ matrix / covariates.weights.sum(),
            has_birth_hazard=bool(at_birth.any()),
        )
        return cls(options, curves, onsets, float(np.mean(sampling * at_birth))), profile

    @property
    def crude_rate(self) -> float:
        """Onsets per unit of time at risk."""
        return self.onsets.crude_rate

    @cached_property
    def birth_classes(self) -> Floats:
        """Genotypes by free hazards at birth, which they share if the formula omits their gene."""
        genotypes = self.options.genotypes
        if not self.curves.has_birth_hazard:
            return np.empty((len(genotypes), 0))
        named = np.isin(genotypes.genes, formula_variables(self.options.formula))
        classes = np.unique(genotypes.values * named, axis=0, return_inverse=True)[1].ravel()
        return np.eye(classes.max() + 1)[classes]

    @cached_property
    def design(self) -> Floats:
        """Genotypes by profiles by coefficients."""
        return np.stack([self.curves.design(g) for g in range(len(self.curves.genotypes))])

    @cached_property
    def spans(self) -> Floats:
        """A large change in each term: 1 for an indicator, and otherwise two SDs."""
        flat = self.design.reshape(np.prod(self.design.shape[:2]), -1)
        weights = np.tile(self.curves.covariates.weights, len(self.design))
        weights /= weights.sum()
        spans = []
        for column in flat.T:
            low, high = column.min(), column.max()
            two_valued = ((column == low) | (column == high)).all()
            variance = weights @ (column - weights @ column) ** 2
            spans.append(high - low if two_valued else 2 * np.sqrt(variance))
        return np.array(spans)

    @property
    def coefficient_names(self) -> list[str]:
        """The terms in `coefficient`."""
        return [self.curves.covariates.terms[column] for column in self.curves.columns]

    @property
    def varying_genes(self) -> list[str]:
        """The genes in `log_ratio`."""
        ratio = self.curves.ratio
        return [self.curves.genotypes.genes[gene] for gene in (ratio.genes if ratio else ())]

    def default_priors(self) -> dict[str, Prior]:
        """Weak enough that a hundred onsets outweigh them."""
        priors = {}
        for gene in self.varying_genes:
            about = "log hazard ratio, averaged over the onset ages"
            priors[gene] = Prior("Normal", {"mu": 0, "sigma": 2.5}, about)
            about = "typical departure of the log hazard ratio from that average"
            priors[f"{gene}_scale"] = Prior("Exponential", {"lam": 1.5}, about)
        for name, span in zip(self.coefficient_names, self.spans, strict=True):
            sigma = 2.5 if name in self.curves.genotypes.genes else 1.5 / span
            priors[name] = Prior("Normal", {"mu": 0, "sigma": sigma}, "log hazard ratio", 1 / span)
        if isinstance(self.curves.baseline, SplineBaseline):
            priors |= log_spline.default_priors("baseline")
            priors["baseline_scale"] = log_spline.SCALE_FROM_BIRTH
            priors["baseline_power"] = log_spline.POWER
        if isinstance(self.curves.baseline, WeibullBaseline):
            about = "log cumulative hazard at the mean onset age, over the crude one"
            priors["baseline_level"] = Prior("Normal", {"mu": 0, "sigma": 2.5}, about)
            about = "Weibull shape"
            priors["baseline_shape"] = Prior("LogNormal", {"mu": 1, "sigma": 1}, about)
        if self.curves.has_birth_hazard:
            about = "log of each genotype's share affected at birth, over the crude share"
            priors["birth_level"] = Prior("Normal", {"mu": 0, "sigma": 2.5}, about)
        return priors

    def describe(self) -> dict[str, str]:
        """Lines for printing a model."""
        options, baseline, ratio = self.options, self.curves.baseline, self.curves.ratio
        lines = {
            "formula": options.formula,
            "inheritance": ", ".join(options.genotypes.inheritance),
        }
        lines["baseline"] = options.baseline
        if isinstance(baseline, StepBaseline):
            lines["baseline"] += f", {len(baseline.ages):,} jumps"
        elif isinstance(baseline, SplineBaseline):
            lines["baseline"] += f", knots at {_ages(baseline.basis.knots)}"
        elif isinstance(baseline, TableBaseline):
            lines["baseline"] = "non-carriers' rates fixed to a table"
        if self.curves.reference:
            lines["baseline"] += ", of carriers"
        if self.curves.has_birth_hazard:
            lines["at birth"] = "a share of each genotype is affected"
        lines["hazard ratio"] = (
            f"spline of degree {ratio.basis.degree}, knots at {_ages(ratio.basis.knots)}"
            if ratio
            else "constant"
        )
        return lines

    def warn_about_runaways(self, parameters: Parameters) -> None:
        """Say where a maximum-likelihood hazard ratio is 0 or infinite."""
        ran = np.abs(parameters["coefficient"] * self.spans) > RUNAWAY
        if ran.any():
            warn(
                f"The data cannot estimate {listing(np.array(self.coefficient_names)[ran])}: the "
                "hazard ratio runs off to 0 or infinity, as when one group has no onsets. "
                "Simplify the formula, or use sample()."
            )
        if parameters.get("baseline_shape", 0) > RUNAWAY_SHAPE:
            warn(
                f"The Weibull shape runs off to {parameters['baseline_shape']:.0f}: the onsets all "
                f"come at about age {self.onsets.quantiles(np.array(0.5)):g}, with nobody followed "
                "much longer, so the risks mean little. Check that the ages are not calendar years."
            )
        if self.curves.ratio is None:
            return
        basis = self.curves.ratio.basis
        ages = np.linspace(basis.knots[0], basis.knots[-1], 401)
        for gene, coefficients in zip(self.varying_genes, parameters["log_ratio"], strict=True):
            lost = np.abs(basis.b_splines(ages) @ coefficients) > RUNAWAY / 3
            if np.abs(coefficients).max() > RUNAWAY and lost.any():
                changes = np.flatnonzero(np.diff(lost, prepend=False, append=False)).reshape(-1, 2)
                spans = " and ".join(f"{ages[a]:.3g} to {ages[b - 1]:.3g}" for a, b in changes)
                warn(
                    f"The hazard ratio of {gene!r} cannot be estimated at ages {spans}: one group "
                    "has too few onsets there, so spline coefficients run away. The risks are "
                    'still usable. Use fewer knots, hazard_ratio="constant" or sample().'
                )

    def warn_about_far_zeros(self) -> None:
        """A gene's prior refers to covariates of 0, which may lie far outside the data."""
        genetic = np.abs(self.design[-1] - self.design[0])
        far = (genetic.min(axis=0) > 3 * genetic.std(axis=0)) & (genetic.std(axis=0) > 0)
        if far.any():
            warn(
                f"In {listing(np.array(self.coefficient_names)[far])} the covariate is far from 0, "
                "where the gene's own prior applies, so the priors pull the interaction towards "
                "0. Write center(...) around the covariate in the formula."
            )


def _left_to_birth_hazard(options: HazardOptions, follow_up: FollowUp) -> Bools:
    """The onsets at birth, if the baseline is one that cannot jump there and is not known."""
    at_birth = follow_up.at_birth
    if (np.where(follow_up.affected, follow_up.upper, follow_up.lower) == follow_up.entry).all():
        raise DataError("Nobody is followed for any time, so there is no risk by age to fit.")
    if at_birth.any() and options.incidence is not None:
        warn(
            f"{at_birth.sum():,} onsets are at age 0. A baseline that follows a table has no share "
            "affected at birth, so they count as onsets in its first band. If they are congenital "
            "cases, early risks are too low and later ones may be too high: fit without the table."
        )
    if options.incidence is not None or options.baseline == "step":
        return np.zeros_like(at_birth)
    if at_birth[follow_up.affected].all():
        raise DataError(
            f"All {at_birth.sum():,} onsets are at age 0, so there is no hazard by age to fit. If "
            "0 stands for an unknown age, give an age by which each was affected. For the share "
            'affected at birth, use KinCohort with baseline="step" and hazard_ratio="constant".'
        )
    return at_birth


def _ages(knots: Floats) -> str:
    return ", ".join(f"{knot:.3g}" for knot in knots) if len(knots) < 12 else f"{len(knots)} ages"


def _varying_genes(options: HazardOptions, covariates: Covariates) -> tuple[int, ...]:
    genes = options.genotypes.genes
    absent = [gene for gene in genes if gene not in formula_variables(options.formula)]
    if absent:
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
    if options.incidence is not None:
        matrix = covariates.matrix(**options.genotypes.latent(0))
        by_stratum = pd.DataFrame(matrix).groupby(options.incidence.rows_of(covariates.profiles))
        unsettled = (by_stratum.nunique() > 1).any().to_numpy()
        if unsettled.any():
            raise ValueError(
                "The table fixes non-carriers' rates, so the formula cannot give them "
                f"{listing(np.array(covariates.terms)[unsettled])}. Split the table by that "
                "covariate, or keep it only in an interaction with the gene."
            )
        kept &= ~matrix.any(axis=0)
    return np.flatnonzero(kept)


def _baseline(options: HazardOptions, onsets: Onsets, oldest: float) -> Baseline:
    if options.incidence is not None:
        return TableBaseline(options.incidence)
    if options.baseline == "step":
        return StepBaseline(np.unique(onsets.ages))
    if options.baseline == "weibull":
        return WeibullBaseline(float(np.average(onsets.ages, weights=onsets.weights)))
    return SplineBaseline(baseline_basis(onsets, oldest, options.baseline_knots))
