"""What a kin-cohort fit offers beyond every fit: cure, calibration and genotype-wise averages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Floats, Parameters
from bayespen.data.formulas.covariates import Stratum
from bayespen.data.rates.life_table import LifeTable
from bayespen.errors import DataError, check_choice
from bayespen.hazard.baselines import TableBaseline
from bayespen.hazard.curves import GenotypeCurves
from bayespen.results import tables
from bayespen.results.estimates import At, By, Over
from bayespen.results.fit import Fit
from bayespen.storable import storable


@storable("kin_cohort_fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KinCohortFit(Fit):
    """A `Fit` whose tables also take ``over="genotype"``.

    That averages each genotype's curve over the covariates of the people expected to have that
    genotype, in place of the whole sample's (Lee 2017, equation 5).

    Examples
    --------
    >>> import bayespen as bp
    >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, formula="carrier + site")
    >>> model.fit_reference(bootstrap=0).risk(80, over="genotype")["estimate"].round(2).tolist()
    [0.2, 0.11]
    """

    # Genotypes by the sample's profiles: the expected numbers of people.
    genotype_weights: Floats | None = None
    # The last of these changes moves the ratio at ages without data; see `unobserved_splines`.
    drift: Parameters | None = None

    def cure(
        self, by: By = None, at: At = None, ci_prob: float = 0.95, *, over: Over = None
    ) -> pd.DataFrame:
        """The share of each group that never falls ill, and its difference from non-carriers'.

        The cure rate is the survival at `cure_age`. The arguments are those of `risk`.

        Examples
        --------
        >>> import bayespen as bp
        >>> data = bp.simulate(cure_rates=(0.4, 0.7), cure_age=95, random_seed=1).data
        >>> model = bp.KinCohort(data, hazard_ratio="constant", cure_age=95)
        >>> model.fit_reference(bootstrap=0).cure()["estimate"].round(2).tolist()
        [0.5, 0.7, -0.2]
        """
        curves = self._cure_curves()

        def uncured(parameters: Parameters, ages: Floats, **who: Any) -> Floats:
            return 1 - self._cure_rate(parameters, **who)

        risks = self._table(uncured, "probability", self._cure_age, by, at, ci_prob, False, over)
        flipped = {"estimate": "estimate", "lower": "upper", "upper": "lower"}
        parts = [risks.drop(columns="age").assign(**{k: 1 - risks[v] for k, v in flipped.items()})]
        base = curves.groups[-1]
        for group in curves.compared_groups:
            strata = (self._strata(name, by, at, over) for name in (group, base))
            for stratum, of_base in zip(*strata, strict=True):
                difference = partial(self._cure_difference, group, stratum, of_base)
                rows = tables.statistics(self._spread(difference, "real"), ci_prob)
                rows *= self._shown((group, base), stratum)
                columns = dict(zip(tables.STATISTICS, rows.T, strict=True))
                parts.append(self._rows(f"{group} - {base}", stratum.labels, columns))
        table = pd.concat(parts, ignore_index=True)
        return self._labelled(table.assign(conditional_on=curves.conditional_on))

    def risk_if_uncured(
        self,
        ages: ArrayLike,
        by: By = None,
        at: At = None,
        ci_prob: float = 0.95,
        simultaneous: bool = False,
        *,
        over: Over = None,
    ) -> pd.DataFrame:
        """The risk among those who will fall ill by `cure_age`, laid out as `risk`.

        Examples
        --------
        >>> import bayespen as bp
        >>> data = bp.simulate(cure_rates=(0.4, 0.7), cure_age=95, random_seed=1).data
        >>> model = bp.KinCohort(data, hazard_ratio="constant", cure_age=95)
        >>> model.fit_reference(bootstrap=0).risk_if_uncured(80)["estimate"].round(2).tolist()
        [0.47, 0.43]
        """
        curves = self._cure_curves()

        def curve(parameters: Parameters, ages: Floats, **who: Any) -> Floats:
            uncured = 1 - self._cure_rate(parameters, **who)
            return curves.mean_risk(parameters, ages, **who) / np.maximum(uncured, 1e-300)

        table = self._table(curve, "probability", ages, by, at, ci_prob, simultaneous, over)
        shown = [self._shown([g], s) for g in curves.groups for s in self._strata(g, by, at, over)]
        table[tables.STATISTICS] *= np.repeat(shown, len(table) // len(shown), axis=0)
        table["conditional_on"] = " and ".join(filter(None, [curves.conditional_on, "not cured"]))
        return table

    def calibrate(self, incidence: pd.DataFrame) -> "KinCohortFit":
        """The same hazard ratios on a population's rates, in place of the sample's baseline.

        The table's rates become non-carriers' average rates, as suits a rare variant (Lee 2017,
        section 5). They are taken as exact, so the intervals carry the hazard ratios' errors only.

        Parameters
        ----------
        incidence
            Columns `age`, where each band starts, and `rate` per person-year or `rate_per_100000`.
            Further columns, such as `sex`, split the table and must be covariates of the formula.

        Examples
        --------
        >>> import bayespen as bp, pandas as pd
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, hazard_ratio="constant")
        >>> rates = pd.DataFrame({"age": ["0-59", "60+"], "rate": [0.0001, 0.002]})
        >>> fit = model.fit_reference(bootstrap=0).calibrate(rates)
        >>> round(float(fit.risk(80)["estimate"][1]), 4)
        0.045
        """
        curves = self.curves
        if not isinstance(curves, GenotypeCurves) or "frailty_variance" in self.parameters:
            raise ValueError(
                "Only hazard ratios can be calibrated: not EM-PAVA, nor with a frailty."
            )
        table = LifeTable.from_frame(
            incidence, "the incidence table", list(curves.covariates.profiles)
        )
        table.check_ages(curves.last_age)
        present = np.unique(table.rows_of(curves.covariates.profiles))
        table = replace(table, rates=table.rates[present], levels=table.levels.iloc[present])
        first = max(curves.first_age, float(table.edges[0]))
        last = min(curves.last_age, float(table.edges[-1]))
        if first >= last:
            raise DataError(
                f"the incidence table has no ages from {curves.first_age:g} to {curves.last_age:g}."
            )
        calibrated = replace(
            curves,
            baseline=TableBaseline(table),
            reference=0,
            first_age=first,
            last_age=last,
            conditional_on=f"unaffected at {first:g}" if first > 0 else "",
        )
        parameters = {
            name: value for name, value in self.parameters.items() if name != "cure_rates"
        }
        description = self.description | {"baseline": f"calibrated to {table.describe()}"}
        support = self.support.without(curves.groups[-1])
        return replace(
            self, support=support, curves=calibrated, parameters=parameters, description=description
        )

    def _cure_curves(self) -> GenotypeCurves:
        if not isinstance(self.curves, GenotypeCurves) or self.curves.cure_age is None:
            raise ValueError(
                "Cure needs a model with a cure age, as in KinCohort(..., cure_age=95)."
            )
        return self.curves

    @property
    def _cure_age(self) -> Floats:
        return np.array([self._cure_curves().cure_age])

    def _shown(self, groups: Sequence[str], stratum: Stratum) -> Floats:
        """For each statistic of a value that rests on these people's cure rate: 1, or NaN."""
        behind = self.support.behind(groups, stratum.profiles)
        if not tables.supported_ages(self._cure_age, *self.curves.ages_of("risk"), behind).all():
            return np.full(4, np.nan)
        return (
            np.array([1, np.nan, np.nan, np.nan]) if self._limits_collapse(behind) else np.ones(4)
        )

    def _cure_difference(
        self, group: str, stratum: Stratum, of_base: Stratum, parameters: Parameters
    ) -> Floats:
        base = self._cure_rate(
            parameters, self.curves.groups[-1], of_base.profiles, of_base.weights
        )
        return self._cure_rate(parameters, group, stratum.profiles, stratum.weights) - base

    def _cure_rate(
        self, parameters: Parameters, group: str, profiles: pd.DataFrame, weights: Floats
    ) -> Floats:
        curves = self._cure_curves()
        if "cure_rates" in self.parameters:
            return parameters["cure_rates"][:, [curves.genotypes.labels.index(group)]]
        return 1 - curves.mean_risk(parameters, self._cure_age, group, profiles, weights)

    def _arbitrary_moves(self) -> list[Parameters]:
        unseen = {name: 5 * changes[-1] for name, changes in (self.drift or {}).items()}
        return super()._arbitrary_moves() + [unseen] * any(map(np.any, unseen.values()))

    def _strata(self, group: str, by: By, at: At, over: Over) -> list[Stratum]:
        if not isinstance(over, str):
            return super()._strata(group, by, at, over)
        check_choice("over, if it is not a DataFrame,", over, ["genotype"])
        if self.genotype_weights is None or not isinstance(self.curves, GenotypeCurves):
            return super()._strata(group, by, at, None)
        weights = self.genotype_weights[self.curves.genotypes.labels.index(group)]
        return replace(self.curves.covariates, weights=weights).strata(by, at)
