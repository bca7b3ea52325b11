"""What `KinCohort` and `Cohort` share: people who are independent given their genotypes."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.data.table.roles import describe_roles
from bayespen.designs.kin_cohort import estimators, replicates
from bayespen.designs.kin_cohort.cautions import unobserved_splines, warn_about_ties
from bayespen.designs.kin_cohort.fit import KinCohortFit
from bayespen.designs.kin_cohort.loo import IntegratedScores
from bayespen.designs.kin_cohort.mixture import Mixture, first_periods
from bayespen.designs.kin_cohort.reference import MaximumLikelihood
from bayespen.designs.kin_cohort.relatives import Relatives
from bayespen.errors import check_fraction
from bayespen.hazard.curves import GenotypeCurves
from bayespen.hazard.knot_search import is_unsmoothed, with_knots_in_use
from bayespen.hazard.options import HazardOptions
from bayespen.hazard.pooling import Pooling, has_pooled_terms
from bayespen.inference.bootstrap import Bootstrapping
from bayespen.inference.graph import Graph, Units
from bayespen.inference.information import loadings
from bayespen.inference.model import Model
from bayespen.inference.priors import HalfNormal, Prior, Priors
from bayespen.inference.replicates import Outcomes
from bayespen.results.fit import Fit
from bayespen.results.maximum import ESTIMATED, Maximum
from bayespen.results.support import Support
from bayespen.results.uncertainty import LogGaussian, Uncertainty


class MixtureModel(Model[KinCohortFit]):
    """The hooks of `Design`, from the attributes below, which a subclass sets."""

    _fit_class = KinCohortFit
    _options: HazardOptions
    _relatives: Relatives
    _mixture: Mixture
    # The column of each role that was read.
    _columns: dict[str, str]
    _age_rounding: str | None
    _has_frailty = False

    def predictive_check(
        self, fit: Fit, ci_prob: float = 0.95, *, random_seed: Any = 0
    ) -> pd.DataFrame:
        """Each carrier-probability group's Kaplan–Meier risk, beside what `fit` predicts for it.

        `lower` and `upper` hold `ci_prob` of the curves of studies simulated from the fit's draws,
        with this study's numbers at risk.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, hazard_ratio="constant")
        >>> check = model.predictive_check(model.fit_reference(bootstrap=0))
        >>> check.loc[170, ["age", "observed", "predicted"]].astype(float).round(2).tolist()
        [73.84, 0.13, 0.13]
        """
        if not self._relatives.is_plain:
            return super().predictive_check(fit, ci_prob, random_seed=random_seed)
        check_fraction("ci_prob", ci_prob)
        self._require_own(fit)
        return replicates.check_table(fit, self._relatives, self._mixture, ci_prob, random_seed)

    def _fit_by_information(self, bootstrapping: Bootstrapping) -> KinCohortFit:
        """The reference fit, with intervals from the information unless they are resampled."""
        if self._pooling:
            return self._fit("reference", *self._pooling.estimate(bootstrapping))
        solver, uncertainty = self._solver, Uncertainty()
        kept, best = solver.search()
        if bootstrapping:
            refit = partial(solver.replicate, best.point)
            uncertainty = estimators.over_families(
                bootstrapping, refit, self._relatives, "resample"
            )
        elif self._mixture.hazard.baseline.steps is None:
            units = self._units
            moves = loadings(solver.parameters, best.point, solver.errors(best.point, kept, units))
            source = "observed information" if units.people is None else f"sandwich by {units.name}"
            uncertainty = LogGaussian(moves, source)
        parameters = solver.parameters(best.point)
        return self._fit("reference", parameters, uncertainty, solver.diagnostics(best))

    @cached_property
    def _curves(self) -> GenotypeCurves:
        curves, cure_age = self._mixture.hazard.curves, self._relatives.cure_age
        if cure_age is None:
            return curves
        last = max(curves.last_age, float(self._relatives.as_given.lower.max()))
        return replace(curves, cure_age=float(cure_age), last_age=last)

    @cached_property
    def _support(self) -> Support:
        relatives, curves = self._relatives, self._curves
        follow_up = relatives.follow_up
        if relatives.cure_age is not None:  # Whoever reaches it informs every later age too.
            cured = ~follow_up.affected & (follow_up.lower >= relatives.cure_age)
            follow_up = replace(follow_up, lower=np.where(cured, curves.last_age, follow_up.lower))
        by_label = dict(zip(curves.genotypes.labels, relatives.prior.T, strict=True))
        shares = {label: share for label, share in by_label.items() if label in curves.groups}
        return Support.build(follow_up, shares, curves.covariates, self._mixture.profile)

    def _describe(self) -> dict[str, str]:
        relatives = self._relatives
        columns = describe_roles(self._columns)
        lines = {"data": relatives.describe(), "columns": columns}
        rounding = self._age_rounding and f"rounded {self._age_rounding}"
        frailty = "gamma, shared by each family" if self._has_frailty else None
        extras = {"cure age": relatives.cure_age, "ages": rounding, "frailty": frailty}
        return lines | self._mixture.hazard.describe() | {k: str(v) for k, v in extras.items() if v}

    def _default_priors(self) -> dict[str, Prior]:
        priors = self._mixture.hazard.default_priors()
        if self._has_frailty:
            priors["frailty_sd"] = HalfNormal(1, about="SD of the family's frailty")
        return priors

    def _graph(self, priors: Priors) -> Graph:
        from bayespen.designs.kin_cohort.graph import build_graph

        mixture = self._mixture
        if pooling := self._pooling:
            priors = pooling.for_graph(priors)
        if is_unsmoothed(mixture.hazard, priors):
            kept = pooling.kept if pooling else self._solver.search()[0]
            mixture = replace(mixture, hazard=kept.applied_to(mixture.hazard))
        return build_graph(mixture, priors, self._has_frailty)

    @cached_property
    def _solver(self) -> MaximumLikelihood:
        mixture = self._mixture
        pilot = self._relatives.pilot(mixture) if mixture.hazard.baseline.steps is None else None
        return MaximumLikelihood(mixture, self._has_frailty, pilot)

    @cached_property
    def _pooling(self) -> Pooling | None:
        """The solver of a formula with pooled terms."""
        mixture, people = self._mixture, self._relatives.people
        if not has_pooled_terms([mixture.hazard]):
            return None
        solver = self._solver
        return Pooling(
            [mixture.hazard],
            mixture.likelihood,
            solver.objective,
            solver.parameters,
            *solver.search_range,
            units="families" if people.has_families else "people",
            sizes=1.0 * np.bincount(people.family, self._relatives.weights),
            is_weighted=self._relatives.is_weighted,
            pilot=solver.pilot_objective,
        )

    @cached_property
    def _units(self) -> Units:
        people, mixture = self._relatives.people, self._mixture
        weighted = self._relatives.is_weighted
        if self._has_frailty:
            counts = sparse.diags_array(mixture.family_weight).tocsr()
            return Units(
                "family", people.family_labels, counts, counts.sqrt() if weighted else None
            )
        counts, singly = mixture.tally(mixture.family, mixture.weight), None
        if weighted or people.has_families:
            singly = mixture.tally(mixture.person, mixture.weight**0.5)
        return Units(
            "family" if people.has_families else "person", people.family_labels, counts, singly
        )

    @property
    def _outcomes(self) -> Outcomes:
        return replicates.outcomes(self._relatives)

    def _replicate(self, draws: Parameters, rng: np.random.Generator) -> tuple[Floats, Bools]:
        return replicates.replicate(self._relatives, self._mixture, draws, rng)

    @property
    def _loo_scores(self) -> Callable[[Parameters], Floats] | None:
        return None if self._curves.steps is None else lambda draws: self._integrated(draws)

    @cached_property
    def _integrated(self) -> IntegratedScores:
        """Built on first use, which a study too large for LOO never reaches."""
        return IntegratedScores(self._mixture, self._has_frailty)

    @property
    def _likelihood_kind(self) -> str:
        form = "a smooth baseline" if self._curves.steps is None else "a step baseline"
        cure_age, rounding = self._relatives.cure_age, self._age_rounding
        kind = f"{'cohort' if self._relatives.genotyped else 'kin-cohort'} with {form}" + (
            f", censored at {cure_age:g}" if cure_age else ""
        )
        return kind + (f", ages rounded {rounding}" if rounding else "")

    @cached_property
    def _data_digest(self) -> str:
        return self._relatives.digest()

    @property
    def _maximum(self) -> Maximum | None:
        options, relatives, likelihood = self._options, self._relatives, self._mixture.likelihood
        jumps = 0 if self._curves.steps is None else likelihood.baseline.size
        settings = {
            "baseline": options.baseline,
            "baseline_group": "noncarrier" if jumps else options.baseline_group,
            "inheritance": ", ".join(options.genotypes.inheritance),
            "carrier probabilities": f"{relatives.fingerprint_of_genotypes():.9g}",
            "frailty": ESTIMATED if self._has_frailty else 0.0,
        }
        is_penalised = options.baseline == "spline"
        refusals = {
            "its sampling weights make it a pseudo-likelihood": relatives.is_weighted,
            'its spline baseline is penalised, unlike baseline="weibull" or "step"': is_penalised,
        }
        count = len(likelihood.start) - jumps + self._has_frailty
        refusal = next(filter(refusals.get, refusals), "")
        return Maximum(count, relatives.people.n_people, settings, refusal)

    def _genotype_weights(self, posterior: Floats) -> Floats:
        """Genotypes by profiles: the expected numbers of people, given their histories."""
        relatives, mixture = self._relatives, self._mixture
        # A person with periods counts under the covariates of the first.
        first = first_periods(relatives.follow_up, relatives.people)
        people = posterior[:, mixture.record[: len(first)]] * relatives.weights[first]
        size = len(mixture.hazard.ratio.covariates.profiles)
        return np.array([np.bincount(mixture.profile[first], row, size) for row in people])

    def _finish(self, fit: KinCohortFit) -> KinCohortFit:
        mixture, fit = self._mixture, self._pooling.finish(fit) if self._pooling else fit
        if fit.method != "prior" and "risks" not in fit.parameters:  # EM-PAVA has only risks.
            fit = with_knots_in_use(fit, mixture.hazard)
            if fit.method in ("reference", "map"):
                mixture.hazard.warn_about_runaways(fit.parameters)
                fit = replace(fit, drift=unobserved_splines(mixture))
            posterior = cache(partial(mixture.posterior, fit.parameters))
            if self._options.variables:
                fit = replace(fit, genotype_weights=self._genotype_weights(posterior()))
            warn_about_ties(mixture, posterior)
        return fit
