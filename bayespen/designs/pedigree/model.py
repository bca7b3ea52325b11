"""`bp.PedigreePenetrance`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.data.table.columns import Codes, Columns, NaValues, role
from bayespen.data.table.frames import as_dataframe
from bayespen.data.table.roles import describe_roles
from bayespen.designs.pedigree.fit import PedigreeFit
from bayespen.designs.pedigree.options import Options, subject
from bayespen.designs.pedigree.several_fit import SeveralDiseasesFit
from bayespen.designs.pedigree.side_by_side import compare_corrections
from bayespen.designs.pedigree.uncertainty import LogGaussian, check_bounded
from bayespen.errors import about
from bayespen.families.ascertainment import CONDITIONS, Rule, describe
from bayespen.families.conventions import Conventions
from bayespen.families.several_fit import support_of_any
from bayespen.genetics.mendel import merge_copies
from bayespen.hazard.disease import Disease
from bayespen.inference.bootstrap import Bootstrapping
from bayespen.inference.graph import Graph, Units, digest
from bayespen.inference.information import loadings
from bayespen.inference.model import Model
from bayespen.inference.priors import Prior, Priors
from bayespen.inference.replicates import Outcomes
from bayespen.results.curves import Curves
from bayespen.results.support import Support
from bayespen.results.uncertainty import Posterior, Uncertainty, one_draw

if TYPE_CHECKING:
    from bayespen.designs.pedigree.reference import PeelingSolver
    from bayespen.designs.pedigree.replicates import Replicates

# Carrier probabilities are averaged over this many evenly spaced draws.
_AVERAGED_DRAWS = 500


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
        The variant's frequency in the population that the founders come from. Required.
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
        The terms of the log hazard, such as "carrier * sex".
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
        "additive" each copy multiplies the hazard.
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
        The column of F and M, against which the parents are checked.
    age
        The column of ages at onset, or last ages known to be unaffected. It may be blank.
    affected
        The column that says who had an onset: 1, 0, or blank if unknown.
    carrier
        The column of test results: 1 for the genotype at risk, 0 for the others, blank if
        untested. If it holds a 2 anywhere, or inheritance is additive, it counts copies.
    proband
        The column that marks those through whom each family was found.
    ascertained
        Under "marked", the column that marks everyone whose disease, or lack of it, had a part in
        choosing the family.
    current_age
        The column of ages at last contact or death, used where `age` is blank. The onset of an
        affected person is then known only to lie before it.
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
        allele_frequency: float | None = None,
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
        inheritance: Literal["dominant", "recessive", "additive"] = "dominant",
        age_rounding: Literal["down", "up"] | None = None,
        family: str = role("family"),
        id: str = role("id"),
        father: str = role("father"),
        mother: str = role("mother"),
        sex: str | None = role("sex"),
        age: str = role("age"),
        affected: str = role("affected"),
        carrier: str | None = role("carrier"),
        proband: str | None = role("proband"),
        ascertained: str | None = role("ascertained"),
        current_age: str | None = role("current_age"),
        twin: str | None = role("twin"),
        weights: str | None = None,
        missing: Literal["raise", "drop"] = "raise",
        na_values: NaValues = (),
        codes: Codes = None,
    ) -> None:
        self._arguments = {name: value for name, value in locals().items() if name != "self"}
        from bayespen.designs.pedigree.reading import read_families
        from bayespen.families.histories import disease_roles

        data = as_dataframe(data)
        self._options = options = Options.of(self._arguments, data)
        roles = {"family": family, "id": id, "father": father, "mother": mother, "sex": sex}
        roles |= disease_roles(options.diseases) or {"age": age, "affected": affected}
        roles |= {"carrier": carrier, "twin": twin, "current_age": current_age, "weights": weights}
        rules = options.ascertainment.rules
        roles["proband"] = proband if rules != {"none"} else None
        roles["ascertained"] = ascertained if "marked" in rules else None
        columns = Columns(data, roles, missing=missing, na_values=na_values, codes=codes)
        self._families = read_families(data, columns, options)
        self._families.sums  # Planning them refuses loops that would take too long.  # noqa: B018
        if len(options.diseases) > 1:
            self._fit_class = SeveralDiseasesFit
        self._columns = dict(columns.used)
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
        solver = self._solver
        best = solver.highest_peak()
        penalty = solver.likelihood.evaluate(best.point).penalty
        diagnostics = {
            "converged": bool(best.converged),
            "iterations": int(best.iterations),
            "log_likelihood": float(best.value + penalty),
        }
        if penalty:
            diagnostics["penalized_log_likelihood"] = float(best.value)
        parameters = solver.likelihood.parameters(best.point)
        moves = loadings(solver.likelihood.parameters, best.point, solver.errors(best.point))
        source = "sandwich by family" if self._families.weighted else "observed information"
        uncertainty: Uncertainty = LogGaussian(moves, source)
        bounded = True
        for disease in self._families.diseases:
            with about(subject(disease.name)):
                bounded &= check_bounded(disease.hazard, parameters, moves, bool(bootstrapping))
        if bootstrapping and bounded:
            refit = partial(solver.resampled, best.point)
            uncertainty = bootstrapping.run(refit, "resamples of families", self._families.sizes)
        return self._fit("reference", parameters, uncertainty, diagnostics)

    compare_corrections = compare_corrections

    def _with(self, **options: Any) -> "PedigreePenetrance":
        """A model of the same data, with some options changed."""
        return PedigreePenetrance(**self._arguments | options)

    @cached_property
    def _solver(self) -> "PeelingSolver":
        from bayespen.designs.pedigree.reference import PeelingSolver

        return PeelingSolver(self._families)

    @property
    def _curves(self) -> Curves:
        return self._families.curves

    @property
    def _support(self) -> Support:
        supports = {disease.name: disease.support for disease in self._families.diseases}
        return supports[""] if "" in supports else support_of_any(supports)

    def _describe(self) -> dict[str, str]:
        lines = {
            "data": self._families.summary,
            "columns": describe_roles(self._columns),
            "ascertainment": describe(self._families.rules, self._families.min_cases),
            "allele frequency": f"{self._options.allele_frequency:g}",
        }
        if not self._options.has_frequency:
            del lines["allele frequency"]
        if len(self._families.diseases) > 1:
            first = self._families.ends_at_first
            lines["follow-up"] = "to the first onset of any" if first else "to each disease's onset"
            if self._families.min_cases.any():
                lines["cases are those of"] = ", ".join(self._options.counted)
        for disease in self._families.diseases:
            prefix = disease.name and f"{disease.name}: "
            for key, text in disease.hazard.describe().items():
                lines[key if key == "inheritance" else prefix + key] = text
        return lines

    def _methods(self, method: str) -> str:
        from bayespen.designs.pedigree.methods import methods

        return methods(self._families, self._options, method)

    def _default_priors(self) -> dict[str, Prior]:
        priors = [disease.hazard.default_priors() for disease in self._families.diseases]
        return {name: prior for own in priors for name, prior in own.items()}

    def _graph(self, priors: Priors) -> Graph:
        from bayespen.designs.pedigree.graph import build_graph

        return build_graph(self._families, priors)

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
        return self._replicates.draw(self._solver.likelihood, draws, rng)

    @property
    def _likelihood_kind(self) -> str:
        families, kind = self._families, "the joint density of pedigrees' onsets and test results"
        rules = [rule for rule in CONDITIONS if (families.rules == rule).any()]
        if rules == ["none"]:
            return kind
        kind += f", given {' or '.join(CONDITIONS[rule] for rule in rules)}"
        if rules in (["proband"], ["retrospective"]):
            return kind
        # The same rule can differ in whom it marks and in how many cases it asks for.
        pedigree, term = families.genotypes.pedigree, families.terms[-1]
        by_family = (families.labels, families.rules, families.min_cases)
        counted = np.full(len(pedigree), "/".join(sorted(self._options.counted)), dtype=object)
        details = digest(
            *(a[pedigree.family] for a in by_family), pedigree.id, term.histories, counted
        )
        return f"{kind} (condition {details[:8]})"

    @property
    def _data_digest(self) -> str:
        return self._families.digest

    def _finish(self, fit: PedigreeFit) -> PedigreeFit:
        if isinstance(fit, SeveralDiseasesFit):
            fit = replace(fit, supports={d.name: d.support for d in self._families.diseases})
        if fit.method == "prior":
            return fit
        draws = one_draw(fit.parameters)
        if isinstance(fit.uncertainty, Posterior):
            draws = fit.uncertainty.draws
        else:
            for disease in self._families.diseases:
                with about(subject(disease.name)):
                    disease.hazard.warn_about_runaways(fit.parameters)
        from bayespen.designs.pedigree.cautions import warn_about_ascertainment

        warn_about_ascertainment(self._families, fit.parameters)
        count = len(next(iter(draws.values())))
        chosen = np.linspace(0, count - 1, min(count, _AVERAGED_DRAWS)).astype(int)
        by_class = sum(
            self._solver.genotype_probabilities({name: draws[name][at] for name in draws})
            for at in chosen
        )
        genotypes = self._families.genotypes

        def shares(by_class: Floats) -> Floats:
            by_class = genotypes.pedigree.to_rows(by_class)
            return by_class / by_class.sum(axis=1, keepdims=True)

        given_tests = shares(merge_copies(genotypes.given_tests()[1], self._options.inheritance))
        given_everything = shares(np.asarray(by_class))
        carriers = self._families.people.assign(
            given_tests=1 - given_tests[:, 0],
            given_everything=1 - given_everything[:, 0],
        )
        if self._options.inheritance == "additive":
            carriers["two_copies"] = given_everything[:, 2]
        frequency = self._options.allele_frequency
        conventions = Conventions.of(self._arguments, frequency, self._columns)
        return replace(fit, carriers=carriers, conventions=conventions)
