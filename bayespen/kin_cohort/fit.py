"""What a kin-cohort fit offers beyond every fit: cure, calibration and genotype-wise averages."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Floats, Parameters
from bayespen.data.rates.life_table import LifeTable
from bayespen.errors import DataError, check_choice, check_fraction
from bayespen.genotype_hazard.baselines import TableBaseline
from bayespen.genotype_hazard.curves import GenotypeCurves
from bayespen.results import tables
from bayespen.results.curves import Kind
from bayespen.results.estimates import At, By, Over
from bayespen.results.fit import Fit
from bayespen.storable import storable

if TYPE_CHECKING:
    from bayespen.data.formulas.covariates import Stratum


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
    >>> len(model.fit_reference(bootstrap=0).risk(80, over="genotype"))
    2
    """

    # Genotypes by the sample's profiles: the expected numbers of people.
    genotype_weights: Floats | None = None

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
        >>> list(model.fit_reference(bootstrap=0).cure()["group"])
        ['carrier', 'noncarrier', 'carrier - noncarrier']
        """
        check_fraction("ci_prob", ci_prob)
        curves = self._cure_curves()
        base = curves.groups[-1]
        strata = {group: self._strata(group, by, at, over) for group in curves.groups}
        rows: list[tuple[str, str | None]] = [(group, None) for group in curves.groups]
        rows += [(group, base) for group in curves.compared_groups]
        parts = []
        for group, other in rows:
            for index, stratum in enumerate(strata[group]):

                def quantity(
                    parameters: Parameters,
                    group: str = group,
                    other: str | None = other,
                    at: int = index,
                ) -> Floats:
                    rates = [
                        self._cure_rate(
                            parameters, name, strata[name][at].profiles, strata[name][at].weights
                        )
                        for name in filter(None, (group, other))
                    ]
                    return rates[0] - sum(rates[1:])

                kind: Kind = "real" if other else "probability"
                values = tables.statistics(self._spread(quantity, kind), ci_prob)
                columns = dict(zip(tables.STATISTICS, values.T, strict=True))
                name = f"{group} - {other}" if other else group
                parts.append(self._rows(name, stratum.labels, columns))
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
        >>> model.fit_reference(bootstrap=0).risk_if_uncured(95)["estimate"].round(6).tolist()
        [1.0, 1.0]
        """
        curves = self._cure_curves()

        def curve(
            parameters: Parameters,
            ages: Floats,
            group: str,
            profiles: pd.DataFrame,
            weights: Floats,
        ) -> Floats:
            uncured = 1 - self._cure_rate(parameters, group, profiles, weights)
            risk = curves.mean_risk(parameters, ages, group, profiles, weights)
            return risk / np.maximum(uncured, 1e-300)

        table = self._table(curve, "probability", ages, by, at, ci_prob, simultaneous, over)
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
        table = LifeTable.from_frame(incidence, "the incidence table")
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
        description = self.description | {"baseline": "calibrated to a population's incidence"}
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

    def _cure_rate(
        self, parameters: Parameters, group: str, profiles: pd.DataFrame, weights: Floats
    ) -> Floats:
        curves = self._cure_curves()
        if "cure_rates" in self.parameters:
            return parameters["cure_rates"][:, [curves.genotypes.labels.index(group)]]
        return 1 - curves.mean_risk(
            parameters, np.array([curves.cure_age]), group, profiles, weights
        )

    def _strata(self, group: str, by: By, at: At, over: Over) -> "list[Stratum]":
        if not isinstance(over, str):
            return super()._strata(group, by, at, over)
        check_choice("over, if it is not a DataFrame,", over, ["genotype"])
        if self.genotype_weights is None or not isinstance(self.curves, GenotypeCurves):
            return super()._strata(group, by, at, None)
        weights = self.genotype_weights[self.curves.genotypes.labels.index(group)]
        return replace(self.curves.covariates, weights=weights).strata(by, at)
