"""`bp.PedigreePenetrance`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.data.table.columns import Codes, Columns, NaValues, role
from bayespen.data.table.frames import as_dataframe
from bayespen.designs.pedigree.description import describe, likelihood_kind, maximum_of, methods
from bayespen.designs.pedigree.fit import PedigreeFit, SeveralDiseasesFit
from bayespen.designs.pedigree.side_by_side import compare_corrections
from bayespen.errors import about
from bayespen.families.ascertainment import Rule
from bayespen.families.conventions import if_readable, roles_of
from bayespen.families.several_fit import support_of_any
from bayespen.genetics.genes import Mode
from bayespen.hazard.disease import Disease
from bayespen.hazard.knot_search import is_unsmoothed, with_knots_in_use
from bayespen.hazard.pooling import Pooling, has_pooled_terms
from bayespen.inference.bootstrap import Bootstrapping
from bayespen.inference.graph import Graph, Units
from bayespen.inference.model import Model
from bayespen.inference.priors import Prior, Priors
from bayespen.inference.replicates import Outcomes
from bayespen.results.curves import Curves
from bayespen.results.maximum import Maximum
from bayespen.results.support import Support
from bayespen.results.uncertainty import Posterior, one_draw

if TYPE_CHECKING:
    from bayespen.designs.pedigree.likelihood import JointLikelihood
    from bayespen.designs.pedigree.reference import PeelingSolver
    from bayespen.designs.pedigree.replicates import Replicates


class PedigreePenetrance(Model[PedigreeFit]):
    """Carriers' and non-carriers' risk by age, from the full likelihood of whole pedigrees.

    Everyone's genotype is summed out jointly, so one relative's test or disease informs the
    others. Marriage loops, identical twins, several partners and absent parents are handled
    exactly. The hazard, its priors and the results are those of `KinCohort`.

    Parameters
    ----------
    data
        One row per person, as from `read_pedigrees`.
    allele_frequency
        The variant's frequency in the population that the founders come from. Required. It may
        name a column with one value in each family, for a study with one gene or variant in each.
    ascertainment
        What each family was chosen for, by whose probability its likelihood is divided. "proband"
        is the probands' disease and tests, which is not enough for families chosen for having many
        cases. "marked" adds the disease of those marked in `ascertained`; "retrospective" adds
        everyone's, and needs `population`; "min_cases" adds that the family has so many cases.
        "none" is for families chosen without regard to disease. A mapping from family to rule
        gives each its own.
    min_cases
        Under "min_cases", how many cases a family had to have, probands included: a count, or a
        mapping from family to count. The affected relatives then need a `current_age`.
    population
        A registry's rates of onset in everyone, carriers included, from which the baseline then
        follows. It has the form of `incidence`.
    polygene_sd
        Adds a normal polygene to the log hazard, with this SD, or with one to "estimate". Risks
        are averaged over it, and hazard ratios are conditional on it.
    diseases
        Several diseases at once, each a `Disease` under its name. They replace `age` and
        `affected`, and the options of the hazard here are their defaults.
    follow_up
        Whether each disease is followed to its "own" onset, or only to the "first" onset of any.
    min_cases_of
        The names of the diseases that make someone a case under "min_cases". By default all do.
    formula
        The terms of the log hazard, such as "carrier * sex". They may depend on age, as
        "carrier:bands(40, 60)", "carrier:slope(50)" and "after(age_surgery)" do, or be pooled, as
        in "carrier + (0 + carrier | variant)".
    hazard_ratio
        Whether the carriers' log hazard ratio is a "spline" in age or "constant".
    interior_knots
        That spline's interior knots: a count, or their ages. By default they follow the onsets.
    degree
        That spline's degree.
    baseline
        The form of non-carriers' hazard: "spline", the default, or "weibull".
    baseline_knots
        A spline baseline's interior knots: a count, or their ages.
    incidence
        A population's rates of onset, to which non-carriers' are then fixed in place of a
        baseline. It has `age` (where each band starts) and `rate` or `rate_per_100000`, and may be
        split by further columns, such as `sex`.
    inheritance
        Who is at risk: those with at least one copy ("dominant") or with two ("recessive"). Under
        "additive" each copy multiplies the hazard. "x_dominant" and "x_recessive" are for a variant
        on the X chromosome. Under "parent_of_origin" the terms are `paternal` and `maternal`.
    mutation_rate
        The chance that a gamete gains the variant. If a share d of carriers have a new mutation,
        it is about `allele_frequency` × d / (1 − d).
    sensitivity
        The chance that a carrier tests positive, or a column of each test's.
    follow_until
        The age at which everyone's follow-up ends, such as 80. Later onsets do not count.
    age_rounding
        "down" if ages are those at the last birthday, "up" if at the next.
    family
        The column that names each person's family.
    id
        The column of ids, which need be unique only within a family.
    father
        The column of fathers' ids: blank or 0 if unknown. A parent needs no row of their own.
    mother
        The column of mothers' ids, likewise.
    sex
        The column of F and M, against which the parents are checked. X-linked genes need it.
    age
        The column of ages at onset, or last ages known to be unaffected. It may be blank.
    affected
        The column that says who had an onset: 1, 0, or blank if unknown.
    carrier
        The column of test results: 1 for the genotype at risk, 0 for the others, blank if
        untested. If it holds a 2 anywhere, or inheritance is additive, it counts copies, as
        it does under "x_recessive". For two or three genes, map each name to its column:
        ``{"a": "test_a", "b": "test_b"}``. The four options of inheritance may then be mappings.
    proband
        The column that marks those through whom each family was found.
    ascertained
        Under "marked", the column that marks everyone whose disease, or lack of it, had a part in
        choosing the family.
    current_age
        The column of ages at last contact or death, used where `age` is blank. The onset of an
        affected person is then known only to lie before it.
    entry
        The column of ages from which people were followed forward, as after their family was
        found. All that happened until then, onsets included, is taken as given.
    birth_year
        The column of years of birth, through which people follow a table of rates by calendar
        period. Blanks are estimated from the relatives' years.
    twin
        The column that gives identical twins a shared label: blank or 0 for everyone else.
    weights
        The column of sampling weights: how many families each one stands for, the same in all its
        rows. Only their ratios matter, and the intervals allow for them.
    missing
        "raise", or "drop" to leave out rows without a family or id, and the disease of people who
        lack a covariate. These stay in the pedigree, with their test results.
    na_values
        Codes that mean missing, such as ``[999, -9]``, or a dict of them by column.
    codes
        What a column's values mean, such as ``{"affected": {1: 0, 2: 1}}``.

    Examples
    --------
    >>> import bayespen as bp
    >>> data = bp.simulate("pedigrees", families=100, random_seed=1).data
    >>> model = bp.PedigreePenetrance(data, allele_frequency=0.01, hazard_ratio="constant")
    >>> model.fit_reference().risk(70)["estimate"].round(2).tolist()  # carriers, then the others
    [0.53, 0.08]
    """

    _fit_class: type[PedigreeFit] = PedigreeFit

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        allele_frequency: float | str | Mapping[str, float | str] | None = None,
        ascertainment: Rule | Mapping[Any, Rule] = "proband",
        min_cases: int | Mapping[Any, int] | None = None,
        population: pd.DataFrame | None = None,
        polygene_sd: float | Literal["estimate"] | None = None,
        diseases: Mapping[str, Disease] | None = None,
        follow_up: Literal["own", "first"] = "own",
        min_cases_of: Sequence[str] | None = None,
        formula: str = "carrier",
        hazard_ratio: Literal["spline", "constant"] = "spline",
        interior_knots: int | Sequence[float] | None = None,
        degree: int = 3,
        baseline: Literal["spline", "weibull"] | None = None,
        baseline_knots: int | Sequence[float] | None = None,
        incidence: pd.DataFrame | None = None,
        inheritance: Mode | Mapping[str, Mode] = "dominant",
        mutation_rate: float | Mapping[str, float] = 0.0,
        sensitivity: float | str | Mapping[str, float | str] = 1.0,
        follow_until: float | None = None,
        age_rounding: Literal["down", "up"] | None = None,
        family: str = role("family"),
        id: str = role("id"),
        father: str = role("father"),
        mother: str = role("mother"),
        sex: str | None = role("sex"),
        age: str = role("age"),
        affected: str = role("affected"),
        carrier: str | Mapping[str, str] | None = role("carrier"),
        proband: str | None = role("proband"),
        ascertained: str | None = role("ascertained"),
        current_age: str | None = role("current_age"),
        entry: str | None = role("entry"),
        birth_year: str | None = role("birth_year"),
        twin: str | None = role("twin"),
        weights: str | None = None,
        missing: Literal["raise", "drop"] = "raise",
        na_values: NaValues = (),
        codes: Codes = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        # Late, because it brings in Numba.
        from bayespen.designs.pedigree.options import Options
        from bayespen.designs.pedigree.reading import read_study

        # Other corrections are fitted from these later, when the user's tables may have changed.
        self._arguments = given = _copied(given | {"data": as_dataframe(data)})
        self._options = options = Options.of(given)
        roles, rules = roles_of(given), options.ascertainment.rules
        if rules == {"none"}:
            roles["proband"] = if_readable(given["data"], proband)
        if "marked" not in rules:
            roles["ascertained"] = None
        columns = Columns(given["data"], roles, missing=missing, na_values=na_values, codes=codes)
        self._families = read_study(columns, options)
        self._families.sums  # Planning them refuses loops that would take too long.  # noqa: B018
        if len(options.hazards) > 1:
            self._fit_class = SeveralDiseasesFit
        self._overview = columns.overview()

    def fit_reference(
        self,
        bootstrap: int = 0,
        *,
        random_seed: Any = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> PedigreeFit:
        """Maximum likelihood by Newton's method, with intervals from the observed information.

        With `weights` they come from a sandwich over families.

        Parameters
        ----------
        bootstrap
            Take the intervals from this many resamples of the families instead. They also hold
            if relatives resemble each other for reasons other than the variant.
        random_seed
            A whole number that makes the resamples repeatable.
        n_jobs
            Processes that share the resamples; -1 for one per core.
        progressbar
            Show the resamples' progress.

        Examples
        --------
        >>> import bayespen as bp
        >>> data = bp.simulate("pedigrees", families=100, random_seed=1).data
        >>> model = bp.PedigreePenetrance(data, allele_frequency=0.01, hazard_ratio="constant")
        >>> model.fit_reference().summary()[["lower", "upper"]].round(1).to_numpy().tolist()
        [[1.9, 2.5]]
        """
        bootstrapping = Bootstrapping(bootstrap, random_seed, n_jobs, progressbar)
        if bootstrap and len(self._families.labels) < 2:
            raise ValueError("One family cannot be resampled. Pass bootstrap=0.")
        return self._fit("reference", *(self._pooling or self._solver).estimate(bootstrapping))

    compare_corrections = compare_corrections

    def _with(self, **options: Any) -> "PedigreePenetrance":
        """A model of the same data, with some options changed."""
        return PedigreePenetrance(**self._arguments | options)

    @cached_property
    def _likelihood(self) -> "JointLikelihood":
        from bayespen.designs.pedigree.likelihood import JointLikelihood

        return JointLikelihood(self._families)

    @cached_property
    def _solver(self) -> "PeelingSolver":
        from bayespen.designs.pedigree.reference import PeelingSolver

        return PeelingSolver(self._families, self._likelihood)

    @cached_property
    def _pooling(self) -> Pooling | None:
        """The solver of formulas with pooled terms."""
        families, hazards = self._families, [d.hazard for d in self._families.diseases]
        if not has_pooled_terms(hazards):
            return None
        likelihood, objective = self._likelihood, self._solver.objective
        return Pooling(
            hazards,
            likelihood,
            lambda point, drawn: objective(
                point, None if drawn is None else drawn * families.weights
            ),
            likelihood.parameters,
            likelihood.start,
            likelihood.lower,
            likelihood.upper,
            units="families",
            sizes=families.sizes,
            is_weighted=families.weighted,
        )

    @property
    def _curves(self) -> Curves:
        return self._families.curves

    @property
    def _support(self) -> Support:
        first, *others = self._families.diseases
        return support_of_any(self._supports) if others else first.support

    @property
    def _supports(self) -> dict[str, Support]:
        return {disease.name: disease.support for disease in self._families.diseases}

    def _describe(self) -> dict[str, str]:
        return describe(self._families, self._options)

    def _methods(self, method: str) -> str:
        return methods(self._families, self._options, method)

    def _default_priors(self) -> dict[str, Prior]:
        priors = [disease.hazard.default_priors() for disease in self._families.diseases]
        return {name: prior for each in priors for name, prior in each.items()}

    def _graph(self, priors: Priors) -> Graph:
        from bayespen.designs.pedigree.graph import build_graph

        families = self._families
        if pooling := self._pooling:
            priors = pooling.for_graph(priors)
        if any(is_unsmoothed(disease.hazard, priors) for disease in families.diseases):
            kept = pooling.kept if pooling else self._solver.supported[0]
            diseases = [replace(d, hazard=kept.applied_to(d.hazard)) for d in families.diseases]
            families = replace(families, diseases=diseases)
        return build_graph(families, priors)

    @property
    def _units(self) -> Units:
        families = self._families
        counts = sparse.diags_array(families.weights, format="csr")
        return Units(
            "family", families.labels, counts, counts.sqrt() if families.weighted else None
        )

    @cached_property
    def _replicates(self) -> "Replicates":
        from bayespen.designs.pedigree.replicates import Replicates

        return Replicates(self._families)

    @property
    def _outcomes(self) -> Outcomes:
        return self._replicates.outcomes

    def _replicate(self, draws: Parameters, rng: np.random.Generator) -> tuple[Floats, Bools]:
        return self._replicates.draw(self._likelihood, draws, rng)

    @property
    def _likelihood_kind(self) -> str:
        return likelihood_kind(self._families, self._options)

    @property
    def _maximum(self) -> Maximum:
        return maximum_of(self._families, len(self._likelihood.start))

    @property
    def _data_digest(self) -> str:
        return self._families.digest

    def _finish(self, fit: PedigreeFit) -> PedigreeFit:
        from bayespen.counselling.counselees import fingerprints
        from bayespen.designs.pedigree.cautions import warn_about_ascertainment
        from bayespen.designs.pedigree.likelihood import carrier_table

        if isinstance(fit, SeveralDiseasesFit):
            fit = replace(fit, supports=self._supports)
        if fit.method == "prior":
            return fit
        if self._pooling:
            fit = self._pooling.finish(fit)
        if not fit.parameters:
            fit = replace(fit, parameters=self._likelihood.parameters(np.empty(0)))
        families, table = self._families, self._families.table
        posterior = fit.uncertainty if isinstance(fit.uncertainty, Posterior) else None
        for disease in families.diseases:
            fit = with_knots_in_use(fit, disease.hazard)
            if posterior is None:
                with about(disease.subject):
                    disease.hazard.warn_about_runaways(fit.parameters)
        # The data contradict a model without any familial effect, but it is fitted only for a test.
        if self._options.uses_genes or self._options.polygenes:
            warn_about_ascertainment(families, fit.parameters)
        draws = one_draw(fit.parameters) if posterior is None else posterior.draws
        carriers = carrier_table(families, self._likelihood, draws)
        return replace(
            fit, carriers=carriers, conventions=table.conventions, fingerprints=fingerprints(table)
        )


def _copied(value: Any) -> Any:
    """An argument that later changes to the user's own tables, lists and mappings cannot reach."""
    if isinstance(value, Disease):
        return replace(value, **_copied(vars(value)))
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    return (
        value.copy() if isinstance(value, pd.DataFrame | pd.Series | np.ndarray | list) else value
    )
