"""`bp.KinCohort`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from bayespen.data.table.columns import Codes, Columns, NaValues, refuse_weights, role
from bayespen.designs.kin_cohort import estimators, methods
from bayespen.designs.kin_cohort.design import MixtureModel
from bayespen.designs.kin_cohort.fit import KinCohortFit
from bayespen.designs.kin_cohort.frailty import check_frailty
from bayespen.designs.kin_cohort.genes import ByGene, Genes, roles_of_sex
from bayespen.designs.kin_cohort.pava import Pava
from bayespen.designs.kin_cohort.permutation import Permutations, Weight
from bayespen.designs.kin_cohort.relatives import read_relatives
from bayespen.errors import check_choice, check_count
from bayespen.genetics.columns import RelativesMode
from bayespen.hazard.options import HazardOptions
from bayespen.inference.bootstrap import Bootstrapping


class KinCohort(MixtureModel):
    """Risk by genotype from relatives whose genotypes are mostly unknown (Wang 2015, Lee 2017).

    For two genes, give `carrier_prob` or `proband_genotype`, and any `carrier`, as a mapping from
    each gene's name to its column; `allele_frequency` and `inheritance` may be mappings too.

    Parameters
    ----------
    data
        One row per relative, or per period of a relative.
    age
        Column: the age at onset, or the last age known to be unaffected.
    affected
        Column: 1 for an onset, 0 otherwise.
    carrier_prob
        Column: the probability at birth of the genotype at risk. With two genes, a key "a:b" may
        give that of carrying both; without it they are independent.
    relation
        Column: the relation to the proband, such as mother or sibling.
    proband_genotype
        Column: the proband's copies of the variant. With `relation`, it replaces `carrier_prob`.
    carrier
        Column: the relative's own test result, blank if untested. It overrides the probability.
    homozygote_prob
        Column: the probability of two copies, which additive inheritance needs with `carrier_prob`.
    sex
        Column: the relative's sex, F or M. An X-linked gene needs it, unless `relation` implies it.
    proband_sex
        Column: the proband's sex, which an X-linked gene needs.
    proband
        Column: 1 for probands, who are left out.
    family
        Column: the family. Intervals then allow for resemblance between relatives.
    id
        Column: the person. Rows of a family that share it are periods of one person.
    entry
        Column: the age from which the row is at risk.
    lower
        Column: the last age seen unaffected. With `upper`, it replaces `age`.
    upper
        Column: the first age seen affected.
    current_age
        Column: the age at last contact or death, used where `age` is blank or absent. The onset of
        an affected relative is then known only to lie before it.
    died
        Column: 1 if an unaffected relative died at `age`. Only `absolute_risk` uses it.
    weights
        Column: sampling weights, such as 1 / the chance of inclusion. Only their ratios matter.
    formula
        The log hazard's terms, such as "carrier * sex + site". Two genes go by their names.
    hazard_ratio
        Whether each gene's log hazard ratio is a B-spline in age or a constant.
    interior_knots
        That spline's knots, as a count or a list of ages. The default starts from
        ⌊onsets^(1/3)⌋ − 1. Without a prior to smooth them, knots and then degrees are dropped until
        the data can estimate the rest.
    degree
        That spline's degree.
    baseline
        The papers' "step" function, or a smooth hazard. The default is "step", or "spline" if
        some ages at onset are not exact.
    baseline_knots
        The interior knots of a spline baseline, as a count or a list of ages. The default is 6.
    baseline_group
        Whose hazard is the baseline. "carrier" gives Wang's reversed fit.
    allele_frequency
        The variant's frequency, for use with `relation` and `proband_genotype`.
    inheritance
        Whether one copy is enough, two are needed, or each multiplies the hazard. On the X
        chromosome, "x_dominant" puts everyone with a copy at risk, and "x_recessive" men with one
        and women with two.
    cure_age
        The age after which the unaffected count as cured.
    frailty
        "gamma" gives each family a shared frailty. Risks are then averages over it.
    genotype_linked
        Discrete covariates that depend on a relative's own genotype. They then update the carrier
        probabilities, which are taken as exact afterwards.
    age_rounding
        For smooth baselines: whether whole-year ages were rounded down (last birthday) or up.
    missing
        "drop" leaves out rows that lack a required value, with a warning.
    na_values
        Codes that mean missing, such as [999], or a mapping of them by column.
    codes
        What a column's values mean, such as {"status": {1: 0, 2: 1}}.

    Examples
    --------
    >>> import bayespen as bp
    >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, hazard_ratio="constant")
    >>> model.fit_reference(bootstrap=0).risk(80)["estimate"].round(2).tolist()
    [0.21, 0.11]
    """

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        age: str | None = role("age"),
        affected: str | None = role("affected"),
        carrier_prob: ByGene = role("carrier_prob"),
        relation: str | None = role("relation"),
        proband_genotype: ByGene = role("proband_genotype"),
        carrier: ByGene = role("carrier"),
        homozygote_prob: ByGene = role("homozygote_prob"),
        sex: str | None = role("sex"),
        proband_sex: str | None = role("proband_sex"),
        proband: str | None = role("proband"),
        family: str | None = role("family"),
        id: str | None = role("id"),
        entry: str | None = role("entry"),
        lower: str | None = role("lower"),
        upper: str | None = role("upper"),
        current_age: str | None = role("current_age"),
        died: str | None = role("died"),
        weights: str | None = None,
        formula: str = "carrier",
        hazard_ratio: Literal["spline", "constant"] = "spline",
        interior_knots: int | Sequence[float] | None = None,
        degree: int = 3,
        baseline: Literal["step", "spline", "weibull"] | None = None,
        baseline_knots: int | Sequence[float] | None = None,
        baseline_group: Literal["noncarrier", "carrier"] = "noncarrier",
        allele_frequency: float | Mapping[str, float] | None = None,
        inheritance: RelativesMode | Mapping[str, str] = "dominant",
        cure_age: float | None = None,
        frailty: Literal["gamma"] | None = None,
        genotype_linked: Sequence[str] = (),
        age_rounding: Literal["down", "up"] | None = None,
        missing: Literal["raise", "drop"] = "raise",
        na_values: NaValues = (),
        codes: Codes = None,
    ) -> None:
        check_choice("frailty", frailty, (None, "gamma"))
        if age_rounding is not None and baseline == "step":
            raise ValueError('age_rounding needs baseline="spline" or "weibull".')
        genetic = {"carrier_prob": carrier_prob, "proband_genotype": proband_genotype}
        genetic |= {"carrier": carrier, "homozygote_prob": homozygote_prob}
        genes = Genes(genetic, allele_frequency, inheritance)

        def choose_options(has_intervals: bool) -> HazardOptions:
            needs_smooth = has_intervals or age_rounding or baseline_knots is not None
            return HazardOptions(
                genes.genotypes,
                genes.genotypes.default_formula(formula),
                hazard_ratio,
                interior_knots,
                degree,
                baseline or ("spline" if needs_smooth else "step"),
                baseline_knots,
                baseline_group,
            )

        roles = {"age": age, "affected": affected, "lower": lower, "upper": upper, "entry": entry}
        roles |= {"relation": relation, "proband": proband, "family": family, "id": id}
        roles |= {"current_age": current_age, "died": died, "weights": weights} | genes.roles
        roles |= roles_of_sex(inheritance, sex=sex, proband_sex=proband_sex)
        columns = Columns(data, roles, missing=missing, na_values=na_values, codes=codes)
        linked = [genotype_linked] if isinstance(genotype_linked, str) else genotype_linked
        self._has_frailty = frailty is not None
        self._relatives, self._options, self._deaths = read_relatives(
            columns, genes, choose_options, age_rounding, cure_age, linked, self._has_frailty
        )
        self._overview = columns.overview()
        self._columns, self._age_rounding, self._linked = columns.used, age_rounding, list(linked)
        self._mixture = self._relatives.mixture(self._options)
        if self._has_frailty:
            check_frailty(self._relatives, self._mixture)

    def fit_reference(
        self,
        bootstrap: int = 200,
        *,
        resampling: Literal["resample", "exponential"] = "resample",
        estimator: Literal["sieve", "em_pava"] = "sieve",
        cure_estimator: Literal["survival", "two_step"] = "survival",
        starts: int = 1,
        random_seed: Any = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> KinCohortFit:
        """Maximum likelihood without PyMC: the papers' EM, or Newton's method if smooth.

        Parameters
        ----------
        bootstrap
            Replicates for the percentile intervals; 0 for none.
        resampling
            Draw families with replacement (Wang), or give them exponential weights (Lee).
        estimator
            "em_pava" is the comparator of Qin et al. (2014), which has risks only.
        cure_estimator
            "two_step" is Wang's printed estimator of the cure rates, which censoring biases.
        starts
            How many starting points to try against local maxima. All but the first are random.
        random_seed
            A whole number that makes the result repeatable.
        n_jobs
            Worker processes for the bootstrap. The numbers do not depend on it.
        progressbar
            Show the bootstrap's progress.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, hazard_ratio="constant")
        >>> model.fit_reference(bootstrap=50, random_seed=1).risk(80)["se"].round(2).tolist()
        [0.04, 0.01]
        """
        check_choice("estimator", estimator, ("sieve", "em_pava"))
        check_choice("cure_estimator", cure_estimator, ("survival", "two_step"))
        check_count("starts", starts, least=1)
        check_choice("resampling", resampling, ("resample", "exponential"))
        bootstrapping = Bootstrapping(bootstrap, random_seed, n_jobs, progressbar)
        relatives, two_step = self._relatives, cure_estimator == "two_step"
        if two_step and (not relatives.cure_age or self._options.variables or estimator != "sieve"):
            raise ValueError("The two-step estimator needs cure_age, and takes no covariates.")
        pava = Pava.build(relatives, self._options.genotypes) if estimator == "em_pava" else None
        if self._pooling and not pava:
            if starts > 1:
                self._refuse_pooled_terms("starts", "sample() shows whether there is another peak.")
            return self._fit("reference", *self._pooling.estimate(bootstrapping))
        solver = self._solver
        found = estimators.em_pava(pava) if pava else estimators.sieve(solver, starts, random_seed)
        if two_step:
            found = estimators.with_two_step_cure(found, relatives)
        parameters, diagnostics, refit = found
        uncertainty = estimators.over_families(bootstrapping, refit, relatives, resampling)
        fit = self._fit("reference", parameters, uncertainty, diagnostics)
        if pava is None:
            return replace(fit, methods=fit.methods + methods.TWO_STEP * two_step)
        lines = {key: fit.description[key] for key in ("data", "columns")}
        lines["estimator"] = "EM-PAVA"
        maximum = fit.maximum and replace(fit.maximum, refusal="EM-PAVA maximises no likelihood")
        text = methods.EM_PAVA + methods.describe_data(relatives, self._age_rounding, self._linked)
        return replace(fit, curves=pava.curves, description=lines, methods=text, maximum=maximum)

    def select_knots(
        self, interior_knots: Iterable[int] = (0, 1, 2, 3), degrees: Iterable[int] = (1, 2, 3)
    ) -> pd.DataFrame:
        """BIC of the constant hazard ratio and of each spline, best first (Lee 2017, Table S4).

        Examples
        --------
        >>> import bayespen as bp
        >>> bp.KinCohort(bp.simulate(random_seed=1).data).select_knots()["hazard_ratio"][0]
        'constant'
        """
        fix = "BIC needs a true likelihood. The default spline of sample() shrinks by itself."
        refuse_weights(self._columns.get("weights"), "select_knots", fix)
        self._refuse_pooled_terms("select_knots", "Fit each candidate, and use bp.compare.")
        return estimators.bic_table(
            self._relatives, self._options, self._has_frailty, interior_knots, degrees
        )

    def permutation_test(
        self,
        permutations: int = 999,
        *,
        permute: Literal["families", "people"] | None = None,
        weight: Weight = None,
        random_seed: Any = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Test equal risk by the largest gap between the curves, and by the area between them.

        Parameters
        ----------
        permutations
            The smallest p-value is 1 / (permutations + 1).
        permute
            "people" shuffles the carrier probabilities, as Wang does. "families", the default if
            they are given, swaps those of families of equal size, and so keeps its level when
            relatives are correlated.
        weight
            A function of an array of ages that weights the area, such as ``lambda t: t < 80``.
        random_seed, n_jobs, progressbar
            As for `fit_reference`.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, hazard_ratio="constant")
        >>> model.permutation_test(99, random_seed=1)["p_value"].tolist()
        [0.01, 0.01]
        """
        check_count("permutations", permutations, least=1)
        check_choice("permute", permute, (None, "families", "people"))
        fix = "Weighted people are not exchangeable. Use contrast() of a bootstrapped fit."
        refuse_weights(self._columns.get("weights"), "permutation_test", fix)
        self._refuse_pooled_terms("permutation_test", "Use bp.compare with the null model.")
        has_families = self._relatives.people.has_families
        if permute == "families" and not has_families:
            raise ValueError('permute="families" needs a family column.')
        test = Permutations(
            self._relatives, self._mixture, has_families and permute != "people", weight
        )
        return test.test(permutations, random_seed, n_jobs, progressbar)

    def _refuse_pooled_terms(self, what: str, instead: str) -> None:
        if self._pooling:
            raise ValueError(f"{what} cannot be used with a formula's pooled terms. {instead}")

    def _methods(self, method: str) -> str:
        text = methods.KIN_COHORT + methods.describe_hazard(
            self._mixture.hazard, self._has_frailty, method == "reference"
        )
        return text + methods.describe_data(self._relatives, self._age_rounding, self._linked)

    def _finish(self, fit: KinCohortFit) -> KinCohortFit:
        return replace(super()._finish(fit), deaths=self._deaths)
